"""What one cell of a table says: a number, a hole, a date or a word."""

import re
import unicodedata
from collections.abc import Sequence

_GROUPING = " '\u2019\u00a0\u202f\u2009"
_PLAIN = str.maketrans({"\u2212": "-", "d": "e", "D": "e", **dict.fromkeys(_GROUPING)})  # Fortran writes 1D-3
_HOLE = re.compile(r"|[-+]?(nan|inf|infinity)|na|n/a|n\.a\.|null|none|missing|error|[-\u2013\u2014?.]+", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")
_DATE = re.compile(r"\d+[-/:.]\w+[-/:.]\d|\d+:\d\d|\d{4}-\d\d")
_UNIT = re.compile(
    r"[\[(].*[\])]|°.*|%|\w+/\w[\w^]*|[kMm]?(m|s|g|W|Wh|V|Pa|bar|Hz)|[Dd]eg ?[CF]?|rad|units?|hPa|mA|kN|Nm|ppm|rpm|psi"
)
_FAULT = re.compile(
    r"(err|error|fehler|erreur|fail|failed|failure|fault|bad|invalid|off|offline|timeout|ovf|ovr|overflow|overrange|"
    r"over|under|open|nil|void|unknown|xxx+|n/?[cd]|(no|bad) ?(data|value|signal|input)|\w+ (error|fault|fail|failed))"
    r"[\W\d_]*",
    re.IGNORECASE,
)


def _grammar(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}{_GROUPING}]\d{{3}})+|\d+)"
    # "1." is a number, but "1," is a number and a delimiter.
    fraction = r"\.\d*" if point == "." else r",\d+"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:{fraction})?|[{point}]\d+)(?:[eEdD][-+\u2212]?\d+)?", re.ASCII)


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_ORDINARY = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.ASCII)


def number(cell: str, decimal: str) -> float | None:
    """The cell's value when `decimal` is the decimal mark and the other mark groups thousands, if it has one."""
    if decimal == "." and _ORDINARY.fullmatch(cell):
        return float(cell)
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    return float(cell.translate(_PLAIN).replace("," if decimal == "." else ".", "").replace(",", "."))


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_hole(cell: str) -> bool:
    """Empty, or one of the ways in which programs write "no value"."""
    return bool(_HOLE.fullmatch(cell) or _SPREADSHEET_ERROR.match(cell))


def is_data(cell: str) -> bool:
    """Something that a row of measurements holds and a header does not."""
    return bool(cell) and (is_number(cell) or is_hole(cell) or bool(_DATE.match(cell)))


def is_word(cell: str) -> bool:
    return not is_data(cell) and not re.match(r"[-+.]?\d", cell) and any(letter.isalpha() for letter in cell)


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell)) and not is_hole(cell)


def is_fault(cell: str) -> bool:
    """A word that instruments write in place of a measurement."""
    return len(cell) < 40 and bool(_FAULT.fullmatch(cell))


def is_comment(line: str) -> bool:
    line = line.lstrip()
    return line.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line)


def folded(name: str) -> str:
    """A name without the differences that people do not see: case, spacing and the composition of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def shown(text: str) -> str:
    """Text from a file, short and safe enough for a message."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def count(number: float, noun: str) -> str:
    return f"{number:.0f} {noun}{'s' * int(number != 1)}"


def and_more(cases: int) -> str:
    return f" (the first of {cases} such rows)" if cases > 1 else ""


def span(first: int, last: int) -> str:
    return f"row {first}" if first == last else f"rows {first} to {last}"


def listed_rows(rows: Sequence[int]) -> str:
    if rows[-1] - rows[0] == len(rows) - 1:
        return span(rows[0], rows[-1])
    return "rows " + ", ".join(map(str, rows[:5])) + (f" and {len(rows) - 5} more" if len(rows) > 5 else "")
