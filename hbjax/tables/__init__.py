"""Files as people save them. Reading needs the extra `cli`."""

from hbjax.tables._read import read

__all__ = ["read"]
