"""The paths under which old pickles name their classes."""

import importlib
import sys
from types import ModuleType

# For each module of the past: where its classes are now.
_MOVED = {
    "data._buckets": "data._constructor",
    "data._life_table": "data._waiting_times",
    "data._time_rows": "data._waiting_times",
    "inference._bootstrap": "inference.uncertainty._bootstrap",
    "inference._hazard_family": "_likelihoods.hazard.likelihood",
    "inference._region": "inference.uncertainty._region",
    "inference._solver": "_solver.method",
    "inference._species_family": "_likelihoods.species.likelihood",
    "inference._status": "_solver.status",
    "laws._maximum": "laws._walk.maximum",
    "laws._overcrossing": "laws._walk.overcrossing",
    "laws._stationary": "laws._walk.stationary",
    "_text": "_core.text",
}


class _Moved(ModuleType):
    """A stand-in for a module of the past, which looks each name up in its new home."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools ask every module for these, and must not import JAX
            raise AttributeError(name)
        home = importlib.import_module(f"hbjax.{_MOVED[self.__name__.removeprefix('hbjax.')]}")
        return getattr(home, name.replace("Family", "Likelihood"))


def keep_old_paths() -> None:
    """Register the stand-ins, so that `pickle` can import the old paths."""
    sys.modules.update({f"hbjax.{old}": _Moved(f"hbjax.{old}") for old in _MOVED})
