"""Arguments that are given for each group by its label."""

from collections.abc import Mapping
from typing import Any

from hbjax._core.labels import first_few, place_of


def by_label(name: str, given: Any, labels: list[Any] | None, default: Any = None) -> list | None:
    """A value for each group, in their order; None if `given` does not go by labels.

    A dict does. So does a pandas column whose index names a group, and a frame whose columns do.
    Groups that are not named get the `default`, if there is one.
    """
    labels = labels or []
    if hasattr(given, "iloc"):
        keys = given.keys()
        are_positions = list(keys) == list(range(len(keys)))
        if are_positions or set(map(str, keys)).isdisjoint(map(str, labels)):
            return None
    elif not isinstance(given, Mapping):
        return None
    try:
        found = {place_of(label, labels): value for label, value in given.items()}
    except KeyError as error:
        raise ValueError(f"{name} goes by label, but {error.args[0]}") from None
    if default is None and (missing := [x for i, x in enumerate(labels) if i not in found]):
        raise ValueError(f"{name} goes by label, but has none for {first_few(missing)}")
    return [found.get(place, default) for place in range(len(labels))]
