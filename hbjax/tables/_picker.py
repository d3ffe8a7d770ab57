"""Picking columns for roles: by the user's flags, by their names, or as the only one that fits."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from hbjax.tables._column import Column
from hbjax.tables._options import Name, Options, as_list, listed
from hbjax.tables._questions import Offer, Question


class Picker:
    """Detection fills in `roles`, `row` and `across`. They are then fixed, and applied."""

    def __init__(self, columns: list[Column], options: Options) -> None:
        self.columns = columns
        self.options = options
        self.roles: dict[Column, str] = {}
        self.row = ""  # what one row stands for
        self.across = False  # whether the periods run across, or the species down
        self.named_by_user: set[int] = set()  # the positions of columns
        self.explained: set[int] = set()  # those of unused columns that say nothing new

    @property
    def free(self) -> list[Column]:
        """The columns that have no role yet."""
        return [column for column in self.columns if column not in self.roles]

    def assign(self, column: Column, role: str) -> Column:
        if self.roles.setdefault(column, role) != role:
            both = f"both the {self.roles[column]} and the {role}"
            raise ValueError(f"column {column.label!r} cannot be {both}")
        return column

    def all_holding(self, *roles: str) -> list[Column]:
        return [column for column, held in self.roles.items() if held in roles]

    def holding(self, *roles: str) -> Column | None:
        """The column with such a role. Several columns of groups come as one."""
        columns = self.all_holding(*roles)
        return Column.joined(columns) if len(columns) > 1 else next(iter(columns), None)

    def find(self, flag: str, wanted: Name) -> Column | None:
        """A column by its name, exactly or in any letter case, or by its position from 1."""
        name = str(wanted).strip()
        exactly, loosely = lambda c: c.name == name, lambda c: c.name.casefold() == name.casefold()
        for matches in (exactly, loosely, lambda c: str(c.position + 1) == name):
            found = list(filter(matches, self.columns))
            if len(found) > 1:
                remedy = f"give --{flag} the position of one"
                raise ValueError(f"{len(found)} columns are called {name!r}; {remedy}")
            if found:
                return found[0]
        return None

    def require(self, flag: str, wanted: Name) -> Column:
        if column := self.find(flag, wanted):
            self.named_by_user.add(column.position)
            return column
        known = listed([c.label for c in self.columns], 30)
        raise ValueError(f"--{flag} is {str(wanted).strip()!r}, but the columns are {known}")

    def name_of(self, column: Column) -> str:
        """What picks it in a flag: its name, or if that is long or not its own, its position."""
        alike = sum(other.label == column.label for other in self.columns)
        is_handy = alike == 1 and len(column.label) <= 40 and "," not in column.label
        return column.label if is_handy else str(column.position + 1)

    def names_in(self, flag: str) -> list[Name]:
        """Those of a flag that takes several columns, as a list or with commas."""
        split = lambda name: [name] if self.find(flag, name) else str(name).split(",")
        return [part for name in as_list(self.options.use(flag)) for part in split(name)]

    def columns_in(self, flag: str) -> list[Column]:
        """Those that such a flag names. "none" is no column, and neither is the position 0."""
        names = [x for x in self.names_in(flag) if x not in ("none", "0") or self.find(flag, x)]
        return [self.require(flag, name) for name in names]

    def given(self, flag: str, role: str | None = None) -> Column | None:
        """The column that the user named."""
        wanted = self.options.use(flag)
        return None if wanted is None else self.assign(self.require(flag, wanted), role or flag)

    def given_groups(self, role: str = "group") -> Column | None:
        for column in self.columns_in("by"):
            self.assign(column, role)
        return self.holding(role)

    def named(
        self, role: str, names: Collection[str], test: Callable[[Column], bool] = lambda _: True
    ) -> Column | None:
        """The one free column with a usual name for this role."""
        return self.sole(role, lambda column: column.key in names and test(column))

    def sole(self, role: str, test: Callable[[Column], Any]) -> Column | None:
        found = list(filter(test, self.free))
        return self.assign(found[0], role) if len(found) == 1 else None

    def only(self, flag: str, role: str, candidates: Sequence[Column], *offers: Offer) -> Column:
        if len(candidates) == 1:
            return self.assign(candidates[0], role)
        some = listed([c.label for c in candidates or self.columns], 20)
        fault = f"It could be any of {some}" if candidates else f"None of {some} is left that fits"
        raise Question(
            f"which column holds the {role}? {fault}; name it with --{flag}", *offers, is_open=True
        )
