"""Where a table's header and data begin, below any title, and which columns are meant."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jbandit.errors import InputError, suggestion
from jbandit.files import cells
from jbandit.files.dialect import split

Row = tuple[int, list[str]]  # the line's number, and its cells


@dataclass(frozen=True)
class Layout:
    start: int  # the data are on this line and below
    width: int
    header: list[str]  # empty if there is none
    labelled: bool  # the rows of data begin with a word


def find_layout(path: Path, sample: list[tuple[int, str]], delimiter: str, names: list[str]) -> Layout:
    """The layout of a table, from its first lines. `names` are headings that the user asks for."""
    rows = [(number, split(line, delimiter)) for number, line in sample if not cells.is_comment(line)]
    rows = [row for row in rows if any(row[1])]
    first, typical = _first_typical(path, rows)
    above = [row for row in rows if row[0] < first]
    labelled = cells.is_word(typical[0])
    header = _named_header(sample, delimiter, names, first) or _likely_header(above, typical)
    if header:
        below = [row for row in above if row[0] > header[0]]
        start = below[0][0] + 1 if below and _is_units(below[0][1]) else header[0] + 1
        return Layout(start, filled(header[1]), header[1][: filled(header[1])], labelled)
    # A row that might be damaged data counts as data, so that it is reported instead of dropped.
    width = filled(typical)
    start = next((number for number, row in above if not _is_words(row) and not is_note(row, width, labelled)), first)
    return Layout(start, width, [], labelled)


def filled(row: list[str]) -> int:
    """The number of cells, without the empty ones that spreadsheets add at the end."""
    count = len(row)
    while count and not row[count - 1]:
        count -= 1
    return count


def is_note(row: list[str], width: int, labelled: bool) -> bool:
    """Whether a line above or below the data is a remark, which cannot be a damaged row of them."""
    if not cells.is_word(row[0]):
        return False
    if width == 1 and filled(row) == 1 and any(map(cells.is_number, row[0].split())):
        return ":" in row[0] or "=" in row[0]  # "error: 0.1" is a remark, but "about 0.1" is a measurement
    if filled(row) == 1 and " " in row[0]:
        return not labelled or len(row) == 1
    return not labelled and (row[0].endswith((":", "=")) or (len(row) != width and filled(row) != width))


def _first_typical(path: Path, rows: list[Row]) -> Row:
    """The first row that has numbers in the same places as most rows do."""
    patterns = [tuple(map(cells.is_number, row[: filled(row)])) for _, row in rows]
    counts = Counter(pattern for pattern in patterns if any(pattern))
    if not counts:
        example = f" Row {rows[-1][0]} reads {cells.shown(' '.join(rows[-1][1]))}." if rows else ""
        raise InputError(f"{path} has no rows of numbers.{example} Check the file, and its delimiter and encoding.")
    return rows[patterns.index(max(counts, key=lambda pattern: (counts[pattern], sum(pattern), -len(pattern))))]


def _is_words(row: list[str]) -> bool:
    return any(map(cells.is_word, row)) and not any(map(cells.is_data, row))


def _is_units(row: list[str]) -> bool:
    if set(row) == {"", "-"}:  # a dash for "no unit", and nothing under the date
        return not row[0]
    return any(map(cells.is_unit, row)) and not any(cells.is_data(cell) for cell in row if cell != "-")


def _named_header(sample: list[tuple[int, str]], delimiter: str, names: list[str], first: int) -> Row | None:
    """The line that has most of the names. NumPy writes it as a comment."""
    wanted = set(map(cells.folded, names))
    lines = [(number, line) for number, line in sample if number <= first]
    bare = [(number, line.lstrip("#%/ ")) for number, line in lines if cells.is_comment(line)]
    rows = [(number, split(line, delimiter)) for number, line in bare + lines]

    def rank(row: Row) -> tuple[int, int]:
        return len(wanted.intersection(map(cells.folded, row[1]))), row[0]

    best = max(rows, key=rank)
    return best if rank(best)[0] else None


def _likely_header(above: list[Row], typical: list[str]) -> Row | None:
    """Of the first run of lines with a word for each column, the last one that does not hold units."""
    header = None
    for number, row in above:
        if _is_words(row) and filled(typical) <= filled(row) <= len(typical):
            if not (header and _is_units(row)):
                header = number, row
        elif header:
            break
    return header


def find_columns(path: Path, layout: Layout, columns: Sequence[str | int] | None) -> list[int]:
    """The positions, from 0, of the columns asked for by name or by number from 1."""
    if columns is None:
        # pandas and R write their row labels under an empty heading.
        return list(range(1 if layout.header and not layout.header[0] else 0, layout.width))
    return [
        _position(path, layout.header, column) if isinstance(column, str) else numbered(path, column, layout.width)
        for column in columns
    ]


def numbered(where: Path | str, column: int, width: int) -> int:
    if not 1 <= column <= width:
        raise InputError(f"{where} has no column {column}. In columns, use numbers from 1 to {width}.")
    return column - 1


def _position(path: Path, header: list[str], name: str) -> int:
    found = [index for index, heading in enumerate(header) if heading == name]
    found = found or [index for index, heading in enumerate(header) if cells.folded(heading) == cells.folded(name)]
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(index + 1) for index in found)
        raise InputError(f"{path}: columns {places} are all named {name!r}. In columns, give the number instead.")
    if not header:
        raise InputError(f"{path} has no header with a column {name!r}. In columns, use numbers, or set delimiter.")
    hint = suggestion(name, (heading[:60] for heading in header[:200] if heading.isprintable() and heading))
    if not (name + "".join(header)).isascii():
        hint += ' If the letters look wrong, set encoding, such as "cp1250".'
    raise InputError(f"{path} has no column {name!r}. {hint}")
