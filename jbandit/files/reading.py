"""An account of what was taken from a file, for `jbandit explain` and the result's notes."""

import logging
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Column:
    """A column of a trace as it is in the file, before any centring."""

    name: str
    low: float
    high: float
    mean: float


@dataclass
class Reading:
    """Each entry of the lists is a phrase for the user, such as "rows 3 to 8762" or "row 1: a title"."""

    file: str
    taken: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    columns: list[Column] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        """Report a doubt now, and keep it for the result. The message names the file and the key that settles it."""
        self.warnings.append(message)
        logging.getLogger("jbandit").warning("%s", message)
