"""The flags that say what to forecast."""

from typing import Any, NamedTuple, Self

from hbjax._core.extras import optional
from hbjax._core.labels import first_few
from hbjax._core.text import printable
from hbjax._core.types import Names


class Pricing(NamedTuple):
    """The flags that say what a customer is worth."""

    price: float | str | None  # or the name of a column
    discount: float | None
    payments: int | None
    schedule: list[float] | None

    @classmethod
    def taken_from(cls, flags: dict[str, Any]) -> Self:
        """Remove these flags from the dict, and hold them."""
        return cls(*map(flags.pop, cls._fields))

    @property
    def gives_values(self) -> bool:
        return self.discount is not None or self.payments is not None

    def check(self, price_alone: bool) -> None:
        """Raise if the flags are incomplete. `price_alone` allows --price without the others."""
        wants_values = self.gives_values or self.schedule is not None
        wants_values |= self.price is not None and not price_alone
        if wants_values and (self.price is None or not self.gives_values):
            raise ValueError(
                "a value needs both --price and --discount, such as 0.01 for 1% a period; or "
                "--price and --payments, the number that count"
            )
        if self.discount == 0 and self.payments is None:
            raise ValueError("undiscounted, a value is often infinite; pass --payments N")

    @property
    def arguments(self) -> dict[str, Any]:
        """The flags as keyword arguments of `lifetime_value` and `base_value`."""
        return {
            "price": self.price,
            "discount": self.discount or 0.0,
            "horizon": self.payments,
            "schedule": self.schedule,
        }

    def price_in_words(self, period: str) -> str:
        if isinstance(self.price, str):
            return f"the prices in {printable(self.price)!r}"
        return f"{self.price:,.10g} a {period}"

    def in_words(self, period: str) -> str:
        terms = [self.price_in_words(period)]
        if self.discount:
            terms.append(f"discounted by {100 * self.discount:g}% a {period}")
        if self.payments:
            terms.append(f"over {self.payments:,} payments")
        if self.schedule:
            terms.append(f"the first multiplied by {', '.join(f'{x:g}' for x in self.schedule)}")
        return ", ".join(terms)


class Request(NamedTuple):
    """The flags of `hbjax forecast`, other than those for reading the file."""

    pricing: Pricing
    horizon: int
    step: int | None
    level: float
    against: str | None
    backtest: bool
    shrink: bool
    plot: str | None
    # These are for the layout `cohorts`.
    new: Names
    formula: str | None
    cycle: int | None
    report: str | None

    @classmethod
    def taken_from(cls, flags: dict[str, Any]) -> Self:
        """Remove these flags from the dict, and hold them."""
        request = cls(Pricing.taken_from(flags), *map(flags.pop, cls._fields[1:]))
        if request.plot or request.report:
            optional("matplotlib", "plot")  # if it is missing, fail before any work
        return request

    def require_group(self, labels: list[Any] | None) -> None:
        """Raise if --against was given, and does not name one of several groups."""
        if self.against is None:
            return
        if labels is None or len(labels) < 2:
            raise ValueError(
                "--against compares data sets, and here is one; see --by, and not --pool"
            )
        if self.against not in labels:
            raise ValueError(
                f"--against is {self.against!r}, but the groups are {first_few(labels)}"
            )
