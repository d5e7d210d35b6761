"""A trace as its file holds it, before its holes and its time stamps are looked at."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jbandit.files.stamps import Stamps


@dataclass
class Series:
    path: Path
    values: np.ndarray  # [rows, columns], not finite where a value is missing
    rows: np.ndarray  # each row's number in the file
    names: list[str]
    place: Callable[[int, int], str]  # where an entry of `values` is in the file
    hole: Callable[[int, int], str]  # the same, and what is there instead of a number
    stamps: Stamps | None = None
    empty: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # rows among the data with no value at all
    doubted: Sequence[int] = ()  # rows that a warning has already called unlike the others
    missing_from: Sequence[float] | None = None  # for each column, where the format has codes of its own
