"""Giving columns their roles: by the user's flags, by their names, or as the only one that fits."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

from hbjax.tables._column import Column
from hbjax.tables._options import Name, Options, as_list, listed
from hbjax.tables._questions import AmbiguousInput, Offer

ColumnTest: TypeAlias = Callable[[Column], Any]
# A column with a longer name is called by its position in a hint, which the user may have to type.
_LONGEST_HANDY_NAME = 40


def labels_of(columns: Sequence[Column], most: int = 6) -> str:
    """List the labels of the first `most` columns for a message."""
    return listed([column.label for column in columns], most)


class ColumnSet:
    """The columns of a table, and the role of each.

    A layout's `detect` fills in `roles`, `row_meaning` and `across`. Its `apply` only reads them.

    Attributes:
        columns: The columns from the left, without those of --ignore.
        options: What the user said, and what is said back.
        roles: The role of each column that has one, such as "time" or "group".
        row_meaning: What one row stands for, such as "one subject".
        across: Whether the periods run across, or the species down.
        named_by_user: The positions of the columns that some flag names.
        redundant: The positions of unused columns that were found to say nothing new.
    """

    def __init__(self, columns: list[Column], options: Options) -> None:
        self.columns = columns
        self.options = options
        self.roles: dict[Column, str] = {}
        self.row_meaning = ""
        self.across = False
        self.named_by_user: set[int] = set()
        self.redundant: set[int] = set()

    # Finding columns by their roles.

    @property
    def unassigned(self) -> list[Column]:
        """The columns that have no role yet."""
        return [column for column in self.columns if column not in self.roles]

    @property
    def unassigned_numeric(self) -> list[Column]:
        """The columns of numbers that have no role yet."""
        return [column for column in self.unassigned if column.is_numeric]

    def columns_for(self, *roles: str) -> list[Column]:
        """All the columns that have one of these roles."""
        return [column for column, role in self.roles.items() if role in roles]

    def column_for(self, *roles: str) -> Column | None:
        """The column that has one of these roles, or None. Several, as of groups, are joined."""
        columns = self.columns_for(*roles)
        return Column.joined(columns) if len(columns) > 1 else next(iter(columns), None)

    # Finding columns by what the user calls them.

    def find(self, flag: str, wanted: Name) -> Column | None:
        """Find a column by its exact name, its name in any case, or its position from 1."""
        name = str(wanted).strip()
        tests: list[ColumnTest] = [
            lambda column: column.name == name,
            lambda column: column.name.casefold() == name.casefold(),
            lambda column: str(column.position + 1) == name,
        ]
        for test in tests:
            matches = list(filter(test, self.columns))
            if len(matches) > 1:
                remedy = f"give --{flag} the position of one"
                raise ValueError(f"{len(matches)} columns are called {name!r}; {remedy}")
            if matches:
                return matches[0]
        return None

    def require(self, flag: str, wanted: Name) -> Column:
        """Find the column that the user names with a flag, or raise an error that lists all."""
        if column := self.find(flag, wanted):
            self.named_by_user.add(column.position)
            return column
        present = labels_of(self.columns, 30)
        raise ValueError(f"--{flag} is {str(wanted).strip()!r}, but the columns are {present}")

    def name_of(self, column: Column) -> str:
        """What picks a column in a flag: its name, or its position if that is long or shared."""
        label = column.label
        is_unique = sum(other.label == label for other in self.columns) == 1
        is_handy = is_unique and len(label) <= _LONGEST_HANDY_NAME and "," not in label
        return label if is_handy else str(column.position + 1)

    def names_in(self, flag: str) -> list[Name]:
        """The names given to a flag that takes several columns, as a list or with commas."""
        names: list[Name] = []
        for name in as_list(self.options.use(flag)):
            # A column's own name may have a comma in it.
            names += [name] if self.find(flag, name) else str(name).split(",")
        return names

    def columns_in(self, flag: str) -> list[Column]:
        """The columns given to a flag that takes several. "none" and the position 0 mean none."""
        names = self.names_in(flag)
        names = [name for name in names if name not in ("none", "0") or self.find(flag, name)]
        return [self.require(flag, name) for name in names]

    # Assigning roles. Each method returns the column that got the role, if one did.

    def assign(self, column: Column, role: str) -> Column:
        """Give a column a role. It must not have another."""
        if self.roles.setdefault(column, role) != role:
            both = f"both the {self.roles[column]} and the {role}"
            raise ValueError(f"column {column.label!r} cannot be {both}")
        return column

    def assign_given(self, flag: str, role: str | None = None) -> Column | None:
        """Give the column that a flag names its role, which by default has the flag's name."""
        wanted = self.options.use(flag)
        if wanted is None:
            return None
        return self.assign(self.require(flag, wanted), role or flag)

    def assign_given_groups(self, role: str = "group") -> Column | None:
        """Give the columns of --by a role, and return all with that role joined into one."""
        for column in self.columns_in("by"):
            self.assign(column, role)
        return self.column_for(role)

    def assign_by_name(
        self, role: str, keys: Collection[str], test: ColumnTest = lambda _: True
    ) -> Column | None:
        """Give a role to the one unassigned column that has such a key and passes the test."""
        return self.assign_if_unique(role, lambda column: column.key in keys and test(column))

    def assign_if_unique(self, role: str, test: ColumnTest) -> Column | None:
        """Give a role to the unassigned column that passes the test, if exactly one does."""
        matches = list(filter(test, self.unassigned))
        return self.assign(matches[0], role) if len(matches) == 1 else None

    def assign_or_ask(
        self, flag: str, role: str, candidates: Sequence[Column], *offers: Offer
    ) -> Column:
        """Give a role to the only candidate, or else ask the user to name one with `flag`."""
        if len(candidates) == 1:
            return self.assign(candidates[0], role)
        if candidates:
            fault = f"It could be any of {labels_of(candidates, 20)}"
        else:
            fault = f"None of {labels_of(self.columns, 20)} is left that fits"
        question = f"which column holds the {role}? {fault}; name it with --{flag}"
        raise AmbiguousInput(question, *offers, names_a_flag=True)
