"""Numbers from rows whose layout is known, by pandas."""

import io
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jbandit.files import cells
from jbandit.files.lines import Block

_HOLES = ["", "NaN", "nan", "NAN", "NA", "N/A", "#N/A", "null"]
# Given decimal=",", some versions of pandas also take a point for one, and so 1.200 for 1.2.
_OTHER_MARK = bytes.maketrans(b".,", b",.")


def parse(
    block: Block, numeric: Sequence[int], texts: Mapping[int, int], decimal: str, missing: Collection[str]
) -> tuple[dict[int, np.ndarray], bool]:
    """The columns at the `numeric` positions, and those in `texts` as bytes up to the length given there.

    A hole or a word in `missing` is NaN, and any other cell that is not a finite number is infinite. The flag says
    whether pandas read every number.
    """
    swap = _OTHER_MARK if decimal == "," else None
    types = {position: f"S{length}" for position, length in texts.items()}
    frame = _frame(block, [*numeric, *texts], swap, dtype=types, na_values=dict.fromkeys(numeric, _HOLES))
    columns = {position: np.asarray(frame[position].to_numpy(), types[position]) for position in texts}
    for position in numeric:
        # True and False come as a column of their own kind, and are not numbers here.
        if frame[position].dtype.kind in "iuf" and not np.isinf(values := frame[position].to_numpy(float)).any():
            columns[position] = values
    if others := [position for position in numeric if position not in columns]:
        frame = _frame(block, others, None, dtype=object, na_filter=False)
        for position in others:
            which, distinct = frame[position].factorize()
            columns[position] = np.array([_value(cell.strip(), decimal, missing) for cell in distinct])[which]
    return columns, not others


def _value(cell: str, decimal: str, missing: Collection[str]) -> float:
    """pandas knows neither the ways to group thousands, nor Fortran's exponents, nor the minus sign of Unicode."""
    value = cells.number(cell, decimal)
    if value is None:
        return math.nan if cells.is_hole(cell) or cells.folded(cell) in missing else math.inf
    return value


def _frame(block: Block, positions: Sequence[int], swap: bytes | None, **options: Any) -> Any:
    import pandas as pd  # here, so that a study with no table does not wait for it

    # Before 3.1, the default converter can be wrong in the last digits.
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    return pd.read_csv(
        io.BytesIO(block.data.translate(swap) if swap else block.data),
        sep=r"\s+" if block.delimiter == " " else block.delimiter.encode().translate(swap).decode(),
        header=None,
        names=range(block.count),
        usecols=sorted(set(positions)),
        engine="c",
        index_col=False,
        keep_default_na=False,
        low_memory=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        **options,
    )
