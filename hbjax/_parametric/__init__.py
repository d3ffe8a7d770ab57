"""What laws, models and designs share: named parameters that broadcast, each with a domain.

A subclass of `Parametric` says what its parameters are. All other code goes through the functions
that are named here.
"""

from hbjax._parametric.base import (
    Parametric,
    as_type,
    assemble,
    broadcast,
    checked,
    cores_of,
    is_valid,
    labelled,
    with_labels_of,
)
from hbjax._parametric.domains import (
    Condition,
    Interval,
    argument,
    argument_in,
    closed_unit,
    non_negative,
    open_unit,
    positive,
    up_to_one,
    whole,
)
from hbjax._parametric.members import for_each_member, simulate, vmap_members
from hbjax._parametric.space import (
    Estimable,
    ParameterSpace,
    model_at,
    space_of,
    vector_of,
    with_vector,
)
