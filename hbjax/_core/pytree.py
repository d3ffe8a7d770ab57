"""The immutable pytree that laws, models, data and results are built on."""

from typing import Any, ClassVar, Self

import jax

from hbjax._core.types import Names


class Node:
    """An immutable pytree whose fields are named in `_leaves` and `_static`.

    Unflattening skips `__init__`, because JAX fills trees with gradients and placeholders that a
    constructor's checks would reject.

    As in a named tuple, `_make` and `_replace` are for any code to call, and start with an
    underscore only to leave all plain names to the fields. Every other member with an underscore
    belongs to the layer that defines it, and to subclasses.
    """

    _leaves: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_with_keys(cls, cls._with_keys, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [getattr(self, name) for name in self._leaves]
        return leaves, tuple(getattr(self, name) for name in self._static)

    def _with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves, static = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, self._leaves), leaves, strict=True)), static

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        return cls._make(**dict(zip(cls._leaves + cls._static, (*leaves, *static), strict=True)))

    @classmethod
    def _make(cls, **fields: Any) -> Self:
        """Build an instance from its fields, unchecked."""
        node = object.__new__(cls)
        node.__dict__.update(fields)
        return node

    def _replace(self, **changes: Any) -> Self:
        return self._make(**{**self.__dict__, **changes})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one instead")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


def leaf_names(node: Node | type[Node]) -> Names:
    """The fields that hold arrays, in the order in which JAX flattens them."""
    return node._leaves


def static_names(node: Node | type[Node]) -> Names:
    """The fields that are part of the tree's structure, and so of a compiled program's key."""
    return node._static
