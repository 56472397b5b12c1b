"""Choose the wanted columns of a table by their titles."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError, require


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The columns that one device needs.

    A user names a column by its title, by a unique start of its title, or by its number from 1.
    """

    #: The names of the scheme's inputs, such as f and g.
    inputs: tuple[str, ...]
    #: The user's names for the first inputs. Any other input is looked up under its own name.
    named: tuple[str, ...] = ()
    #: The inputs that the table need not have.
    optional: tuple[str, ...] = ()
    times: tuple[str, ...] = ()
    #: The column that names the device of each row.
    device: str | None = None

    @property
    def values(self) -> dict[str, str]:
        """The name to look for, for each input."""
        return dict(zip(self.inputs, self.named + self.inputs[len(self.named) :], strict=True))

    @property
    def needed(self) -> list[str]:
        """The inputs that the table must have."""
        return [name for name in self.inputs if name not in self.optional]

    @property
    def names(self) -> list[str]:
        """The names of all the columns that the table must have."""
        device = [] if self.device is None else [self.device]
        return [*self.times, *device, *(self.values[name] for name in self.needed)]

    @property
    def numbered(self) -> bool:
        """True if every column is given by its number, so that no header is needed."""
        return all(name.strip().isdecimal() for name in self.names)


@dataclass(frozen=True)
class Selection:
    """The indices of one device's columns in a table."""

    values: dict[str, int]
    times: list[int]
    device: int | None

    @property
    def columns(self) -> list[int]:
        device = [] if self.device is None else [self.device]
        return [*self.times, *device, *self.values.values()]


def plain_name(title: str) -> str:
    """Return a title in the form in which titles are compared."""
    return title.strip().lstrip("#").strip().strip("'").casefold()


def _find(names: Sequence[str], asked: str, loosely: bool) -> int | None:
    """Find one column. Only a loose search accepts a number or the start of a title."""
    asked = plain_name(asked)
    found = [i for i, name in enumerate(names) if name == asked]
    require(len(found) < 2, f"has two columns named {asked!r:.40}; give the number of one")
    if loosely and not found and asked.isdecimal():
        require(int(asked), "columns are counted from 1")
        return int(asked) - 1 if int(asked) <= len(names) else None
    if loosely and not found:
        found = [i for i, name in enumerate(names) if name.startswith(asked)]
    if len(found) > 1:
        alike = [names[i] for i in found]
        raise InputError(f"has the columns {alike!s:.80}, which all begin with {asked!r:.40}")
    return found[0] if found else None


def select(titles: Sequence[str], wanted: Wanted, loosely: bool = True) -> Selection | None:
    """Return the indices of the wanted columns, or None if one that is needed is not there.

    If the user names the time or device column but no others, and exactly as many columns remain
    as there are inputs, these are taken in their order.
    """
    names = [plain_name(title) for title in titles]
    whole = ",".join(wanted.times)  # the title of one column may contain a comma
    time_names = [whole] if whole and plain_name(whole) in names else wanted.times
    times = [_find(names, name, loosely) for name in time_names]
    device = None if wanted.device is None else _find(names, wanted.device, loosely)
    if None in times or (wanted.device is not None and device is None):
        return None
    values = {
        name: column
        for name, asked in wanted.values.items()
        if (column := _find(names, asked, loosely and bool(wanted.named))) is not None
    }
    others = [i for i, name in enumerate(names) if name and i not in (*times, device)]
    by_position = loosely and (wanted.times or wanted.device) and not wanted.named
    if by_position and wanted.needed[0] not in values and len(others) == len(wanted.needed):
        values = dict(zip(wanted.needed, others, strict=True))
    if any(name not in values for name in wanted.needed):
        return None
    return Selection(values, [i for i in times if i is not None], device)


def require_selection(titles: Sequence[str], wanted: Wanted) -> Selection:
    """Return the indices of the wanted columns, or name the one that is not there."""
    if selection := select(titles, wanted):
        return selection
    names = [plain_name(title) for title in titles]
    absent = [name for name in wanted.names if _find(names, name, True) is None] or wanted.names
    twice = ". If f and g take the same column, name it twice, as in --columns T,T"
    raise InputError(
        f"has no column {absent[0]!r:.40}; its columns are {list(titles)!s:.160}. "
        "Name the right ones with --columns and --time" + twice * (absent[0] == "g")
    )
