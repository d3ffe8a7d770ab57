"""What inference needs from one kind of likelihood."""

from typing import Any

from jax import Array

from hbjax.inference._surface import Surface


class Family:
    """The likelihood of some pairs of model and data. Every method sees one data set."""

    def statistics(self, names: tuple[str, ...], data: Any) -> Any:
        """The weights that the log-likelihood is linear in; NaN for bad data."""
        raise NotImplementedError

    def expected_statistics(self, model: Any, data: Any) -> Any:
        """Their expectation under `model`, for the design of `data`."""
        raise NotImplementedError

    def loglik(self, model: Any, statistics: Any) -> Array:
        raise NotImplementedError

    def surface(self, names: tuple[str, ...], data: Any, fixed: dict[str, Array]) -> Surface:
        raise NotImplementedError

    def rows(self, names: tuple[str, ...], data: Any) -> int:
        """The length of the statistics, which decides how many data sets fit in a block."""
        raise NotImplementedError

    def starts_at_first_trial(self, statistics: Any) -> Array:
        """Whether the design has a trial that can fail only if w2 > 0."""
        raise NotImplementedError

    def caveats(self, data: Any, fixed: dict[str, Array], params: dict[str, Array]) -> list[str]:
        """What a reader of these fits must know. Unlike the other methods, it sees the batch."""
        return []
