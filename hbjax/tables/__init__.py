"""Files as people save them. Reading needs the extra `cli`."""

from hbjax.tables._options import Options
from hbjax.tables._pipeline import read_groups, read_regression, read_with
from hbjax.tables._read import read
from hbjax.tables._reading import Reading, inspect, inspect_with
from hbjax.tables.layouts._abundances import MISSED
