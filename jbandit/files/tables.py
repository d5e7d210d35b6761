"""Numbers from CSV and other delimited text."""

import math
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from jbandit.errors import InputError
from jbandit.files import cells, limits
from jbandit.files.dialect import Dialect, declared_delimiter, find_decimal, find_delimiter, records, split
from jbandit.files.layout import Row, filled, find_columns, find_layout, is_note

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 2**21
_SUMMARIES = {"total", "totals", "grand total", "sum", "summe", "gesamt", "mean", "average"}


def _first_lines(path: Path, text: str) -> list[tuple[int, str]]:
    sample, size = [], 0
    for number, line in records(path, text):
        if line.strip():
            sample.append((number, line))
            size += len(line)
        if len(sample) >= _SAMPLE_LINES or size >= _SAMPLE_CHARACTERS:
            break
    return sample


class Table:
    """The text of a table, with its delimiter and layout worked out from the first lines."""

    def __init__(self, path: Path, text: str, dialect: Dialect, columns: Sequence[str | int] | None = None) -> None:
        self.path, self.text, self.decimal = path, text, dialect.decimal
        names = [column for column in columns or () if isinstance(column, str)]
        sample = _first_lines(path, text)
        declared = declared_delimiter(sample[0][1]) if sample else None
        sample = sample[1:] if declared else sample
        self.delimiter = dialect.delimiter or declared or find_delimiter(path, sample, dialect.decimal, names)
        self.layout = find_layout(path, sample, self.delimiter, names)
        self.positions = find_columns(path, self.layout, columns)

    def numbers(self) -> np.ndarray:
        """The chosen columns, `[rows, columns]`. Every entry is finite."""
        decimal = self.decimal or find_decimal(self.path, self._entries(), self._decimal_context())
        values = array("d")
        for number, row in self.rows():
            if len(values) + len(self.positions) > limits.MAX_NUMBERS:
                raise InputError(f"{self.path} has over {limits.MAX_NUMBERS} numbers, the limit. Use fewer columns.")
            for position in self.positions:
                value = cells.number(row[position], decimal)
                if value is None or not math.isfinite(value):
                    raise self._bad_cell(number, position, row[position], decimal)
                values.append(value)
        if not values:
            raise InputError(f"{self.path} has no rows of numbers below its header. Check the file.")
        return np.frombuffer(values).reshape(-1, len(self.positions))

    def first_gap(self) -> int | None:
        """In a table of one column, the first row between two numbers that has none: an empty row, or a hole?"""
        numbers = (number for number, _ in self.rows()) if self.layout.width == 1 else ()
        return next((above + 1 for above, below in pairwise(numbers) if below > above + 1), None)

    def place(self, index: int, column: int) -> str:
        """Where entry [index, column] of `numbers()` is in the file."""
        return self._place(next(islice(self.rows(), index, None))[0], self.positions[column])

    def rows(self) -> Iterator[Row]:
        """The rows of data, without comments, empty rows and closing remarks."""
        width, note = self.layout.width, None
        for number, line in records(self.path, self.text):
            if number < self.layout.start or cells.is_comment(line):
                continue
            row = split(line, self.delimiter)
            # A lone "" is how pandas writes a missing value in a table of one column.
            if not any(row) and not (width == 1 and line == '""'):
                continue
            if row[0].rstrip(":").lower() in _SUMMARIES:
                raise InputError(f"{self.path}, row {number}: {row[0]!r} is a summary, not data. Delete that row.")
            if not row[0][:1].isdigit() and is_note(row, width, self.layout.labelled):
                note = note or (number, line)
            elif note:
                raise InputError(
                    f"{self.path}, row {note[0]}: {cells.shown(note[1])} interrupts the numbers. "
                    "Delete that row, or keep one table in each file."
                )
            elif not filled(row) <= width <= len(row):
                raise InputError(
                    f"{self.path}, row {number}: {filled(row)} values where the table has {width} columns. "
                    "Mend that row, or set delimiter and decimal."
                )
            else:
                yield number, row

    def _decimal_context(self) -> str:
        """A single column has no delimiter to suggest where it was saved."""
        return self.delimiter if self.layout.width > 1 else ""

    def _entries(self) -> Iterator[tuple[int, str]]:
        return ((number, row[position]) for number, row in self.rows() for position in self.positions)

    def _place(self, number: int, position: int) -> str:
        heading = f" ({cells.shown(self.layout.header[position])})" if self.layout.header else ""
        return f"{self.path}, row {number}, column {position + 1}{heading}"

    def _bad_cell(self, number: int, position: int, cell: str, decimal: str) -> InputError:
        if cells.is_hole(cell):
            cause = f"{cells.shown(cell)} is not a finite number" if cell else "the cell is empty"
            cause += ". Fill in the missing value, or use another column"
        elif cells.number(cell, decimal) is not None:
            cause = f"{cells.shown(cell)} is too large for float64. Mend it"
        elif cells.is_number(cell):
            cause = f"{cells.shown(cell)} does not fit the decimal mark {decimal!r}. Use one mark, or set decimal"
        else:
            cause = f"{cells.shown(cell)} is not a real number. Mend it, or use only the columns that hold numbers"
        return InputError(f"{self._place(number, position)}: {cause}.")
