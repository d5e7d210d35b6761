"""Time series, with one row for each round."""

import logging
from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from jbandit.errors import InputError
from jbandit.files import limits
from jbandit.files.dialect import Dialect
from jbandit.files.formats import open_file, require_options_used
from jbandit.files.layout import numbered
from jbandit.files.tables import Table
from jbandit.files.variables import Contents

_MISSING_CODES = (-999.0, -999.9, -9900.0, -9999.0, -9999.9, -99999.0)  # of weather services and loggers


def read_trace(
    path: Path | str,
    columns: Sequence[str | int] | None = None,
    *,
    variable: str | None = None,
    centre: bool = False,
    standardise: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Read finite float64 `[rows, columns]` from a CSV, text, NumPy, MATLAB, Octave or JSON file.

    Args:
        columns: headings, or numbers that count from 1; all by default. In a file of variables, names are vectors.
        variable: the matrix or struct to read, in a file that has several.
        centre: subtract each column's mean.
        standardise: subtract each column's mean, and divide by its standard deviation.
        encoding, delimiter, decimal: of a text file. They are detected unless the file is ambiguous.
    """
    path, dialect, columns = Path(path), Dialect(encoding, delimiter, decimal), _checked(columns)
    file = open_file(path, encoding)
    require_options_used(dialect, [file])
    if isinstance(file.content, Contents):
        trace = _from_variables(file.content, variable, columns)
        _refuse_missing_codes(trace, lambda row, column: f"{path}, row {row + 1}, column {_label(columns, column)}")
    elif variable is not None:
        raise InputError(f"{path} is a table, so it has no variables. Remove variable, and choose with columns.")
    else:
        table = Table(path, file.content, dialect, columns)
        trace = table.numbers()
        _refuse_missing_codes(trace, table.place)
        if gap := table.first_gap():
            logging.getLogger("jbandit").warning(
                "%s, row %d has no value and is skipped. If it is a missing measurement, fill it in.", path, gap
            )
    return _centred(path, trace, columns, standardise) if centre or standardise else trace


def _checked(columns: Sequence[str | int] | None) -> list[str | int] | None:
    if columns is None:
        return None
    listed: list[Any] = [columns] if isinstance(columns, str | int) else list(columns)
    if not listed or any(isinstance(column, bool) or not isinstance(column, str | Integral) for column in listed):
        raise InputError(f'columns = {columns!r} must list names or numbers from 1, such as ["temperature", 3].')
    return listed


def _label(columns: Sequence[str | int] | None, index: int) -> str:
    return repr(columns[index] if columns else index + 1)


def _from_variables(contents: Contents, variable: str | None, columns: list[str | int] | None) -> np.ndarray:
    names = [column for column in columns or () if isinstance(column, str)]
    if names and names == columns:
        return _from_vectors(contents, variable, names)
    if names:
        raise InputError(f"{contents.path}: columns must be all numbers, within a matrix, or all names of vectors.")
    if variable is None and len(contents.arrays()) != 1:
        if len(contents.variables) != 1:
            raise InputError(f"{contents.path}: set variable to the matrix that is the trace. {contents.listing()}")
        variable = next(iter(contents.variables))
    name, value = contents.select(variable or "", "variable", finite=False)
    if value.ndim > 2:
        raise InputError(f"{contents.path}: {name} has shape {value.shape}, but a trace has rows and columns only.")
    # MATLAB has no flat arrays, and saves a series such as sin(t) as one row.
    if value.ndim < 2 or (len(value) == 1 and columns in (None, [1])):
        value = value.reshape(-1, 1)
    width = value.shape[1]
    chosen = [numbered(f"{contents.path}: {name}", int(column), width) for column in columns or range(1, width + 1)]
    _require_few(contents.path, len(value) * len(chosen))
    trace = value[:, chosen]
    for row, column in np.argwhere(~np.isfinite(trace))[:1]:
        raise InputError(
            f"{contents.path}: {name} has {trace[row, column]} in row {row + 1}, column {chosen[column] + 1}. "
            "Fill in the missing value, or use another column."
        )
    return trace


def _from_vectors(contents: Contents, struct: str | None, names: list[str]) -> np.ndarray:
    tops = [name for name in contents.variables if "." not in name]
    if struct is None and len(tops) == 1 and contents.find(f"{tops[0]}.{names[0]}"):
        struct = tops[0]
    vectors: list[np.ndarray] = []
    for column in names:
        name, value = contents.select(f"{struct}.{column}" if struct else column, "columns")
        if value.size != max(value.shape, default=1):
            raise InputError(f"{contents.path}: {name} is a matrix. Put its name in variable, and numbers in columns.")
        if vectors and value.size != vectors[0].size:
            raise InputError(
                f"{contents.path}: {name} has {value.size} rows, but {names[0]} has {vectors[0].size}. "
                "Use columns of one length."
            )
        _require_few(contents.path, value.size * len(names))
        vectors.append(value.ravel())
    return np.stack(vectors, axis=1)


def _require_few(path: Path, count: int) -> None:
    if count > limits.MAX_NUMBERS:
        raise InputError(f"{path}: the columns have over {limits.MAX_NUMBERS} numbers, the limit. Use fewer.")


def _refuse_missing_codes(trace: np.ndarray, place: Callable[[int, int], str]) -> None:
    """A code such as -9999 is a hole, unless the column's other values come near it."""
    for column in np.flatnonzero(trace.min(axis=0) <= max(_MISSING_CODES)):
        values = trace[:, column]
        coded = np.isin(values, _MISSING_CODES)
        if coded.any() and (values[~coded] > values[coded].max() / 2).all():
            row = int(coded.argmax())
            raise InputError(
                f"{place(row, int(column))}: {values[row]:g} is a code for a missing value. "
                "Fill it in, or use another column."
            )


def _centred(path: Path, trace: np.ndarray, columns: list[str | int] | None, standardise: bool) -> np.ndarray:
    if standardise and (constant := (trace == trace[0]).all(axis=0)).any():
        label = _label(columns, int(constant.argmax()))
        raise InputError(f"{path}: column {label} is constant, so it cannot be standardised. Leave it out.")
    # Dividing by a power of two is exact, and keeps sums and squares within float64.
    unit = np.ldexp(1.0, np.frexp(np.abs(trace).max(axis=0))[1] - 1)
    centred = trace / unit
    centred -= centred.mean(axis=0)
    return centred / centred.std(axis=0) if standardise else centred * unit
