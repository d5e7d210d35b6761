"""The named things that a file holds, whatever its format, and how a user picks one."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jbandit.errors import InputError
from jbandit.files import limits

_SLICED = re.compile(r"([^()]*)\(([^()]*)\)")
_INDEX = re.compile(r"(\d{1,9})|end(?:-(\d{1,9}))?", re.ASCII)


@dataclass(frozen=True)
class Variable:
    """An array that is loaded when asked for, or something else with the reason why it cannot be."""

    kind: str  # for the list of contents: "4x4", "text", "ss object"
    shape: tuple[int, ...] = ()
    load: Callable[[], Any] | None = None
    problem: str = ""  # continues the sentence "<name> ..."


def numeric(shape: tuple[int, ...], load: Callable[[], Any]) -> Variable:
    shape = tuple(map(int, shape))
    kind = "x".join(map(str, shape)) or "number"
    return too_large(kind) if math.prod(shape) > limits.MAX_NUMBERS else Variable(kind, shape, load)


def stored(value: np.ndarray) -> Variable:
    return numeric(value.shape, lambda: value)


def too_large(kind: str) -> Variable:
    return Variable(kind, problem=f"is {kind}, past the limit of {limits.MAX_NUMBERS} numbers a file. Save less of it.")


def other(kind: str) -> Variable:
    return Variable(kind, problem=f"is not an array of numbers ({kind}). Save it as plain numbers.")


def opaque(name: str, class_name: str) -> Variable:
    """An instance of a MATLAB class, whose layout in the file is not published."""
    if class_name in ("ss", "tf", "zpk", "idss", "uss", "genss"):
        remedy = f"[A, B, ~, ~, Ts] = ssdata({name}); save('plant.mat', 'A', 'B', 'Ts')"
    elif class_name in ("table", "timetable"):
        remedy = f"write{class_name}({name}, 'trace.csv')"
    else:
        return other(f"{class_name} object")
    problem = f"is a MATLAB {class_name} object, which only MATLAB can read. There, run: {remedy}"
    return Variable(f"{class_name} object", problem=problem)


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Libraries raise almost any exception on a damaged file, so all of them mean that here."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise damaged(path, f"{type(error).__name__}: {ascii(str(error))[1:-1][:120]}") from None


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged or cut short ({cause}). Save or download it again.")


@dataclass
class Contents:
    """A file's variables. The fields of a struct have dotted names, such as sys.A."""

    path: Path
    variables: dict[str, Variable] = field(default_factory=dict)

    def add(self, name: str, variable: Variable, depth: int = 0) -> None:
        limits.require_shallow(self.path, depth, len(self.variables) + 1)
        if name in self.variables:
            raise InputError(f"{self.path} holds {name!r} twice. Delete or rename one of them.")
        self.variables[name] = variable

    def arrays(self) -> list[str]:
        return [name for name, variable in self.variables.items() if variable.load]

    def listing(self) -> str:
        """A sentence that says what the file holds."""
        entries = [f"{name[:60]} ({variable.kind[:40]})" for name, variable in self.variables.items()]
        entries = [entry if entry.isprintable() else ascii(entry) for entry in entries]
        more = f" and {len(entries) - 60} more" if len(entries) > 60 else ""
        return f"It holds: {', '.join(entries[:60]) or 'nothing'}{more}."

    def find(self, name: str) -> str | None:
        """The name as the file spells it. Case matters only where two names differ in nothing else."""
        if name in self.variables:
            return name
        found = [known for known in self.variables if known.strip().casefold() == name.strip().casefold()]
        return found[0] if len(found) == 1 else None

    def select(self, expression: str, key: str, *, finite: bool = True) -> tuple[str, np.ndarray]:
        """The name and the value of "A", "sys.A" or "ABCD(1:3, 1:3)". `key` is where the user wrote it."""
        sliced = None if self.find(expression) is not None else _SLICED.fullmatch(expression.strip())
        wanted = sliced[1].strip() if sliced else expression
        name = self.arrays()[0] if not wanted and len(self.arrays()) == 1 else self.find(wanted)
        if name is None:
            raise self._missing(wanted, key)
        value = self.value(name)
        if sliced:
            value = _block(value, sliced[2], f"{self.path}: {key} = {expression!r}")
        if value.size == 0:
            raise InputError(f"{self.path}: {name} is empty. {self.listing()}")
        if finite and not np.isfinite(value).all():
            index = np.argwhere(~np.isfinite(np.atleast_1d(value)))[0]
            place = ", ".join(f"{axis} {at + 1}" for axis, at in zip(("row", "column"), index, strict=False))
            entry = np.atleast_1d(value)[tuple(index)]
            raise InputError(f"{self.path}: {expression or name} has {entry} in {place}. Replace it with a number.")
        return name, value

    def value(self, name: str) -> np.ndarray:
        """A variable in float64."""
        variable = self.variables[name]
        if variable.load is None:
            raise InputError(f"{self.path}: {name} {variable.problem}")
        with decoding(self.path):
            value = np.asarray(variable.load())
        if np.iscomplexobj(value) and (value.imag != 0).any():
            raise InputError(f"{self.path}: {name} has complex entries. Save it in real coordinates.")
        with np.errstate(all="ignore"):
            return np.array(value.real, dtype=np.float64, order="C")

    def _missing(self, name: str, key: str) -> InputError:
        parent = self.find(name.rpartition(".")[0]) if "." in name else None
        if parent and "only MATLAB" in self.variables[parent].problem:
            return InputError(f"{self.path}: {parent} {self.variables[parent].problem}")
        return InputError(
            f"{self.path} has no variable {name!r}. {self.listing()} Set {key} to one of these, or to a block of one "
            'such as "M(1:3, 1:3)".'
        )


def _block(value: np.ndarray, subscripts: str, where: str) -> np.ndarray:
    """MATLAB's subscripts, which count from 1 and include the last: 2, 1:3, :, end, 1:end-1."""
    parts = "".join(subscripts.lower().split()).split(",")
    size = "x".join(map(str, value.shape)) or "one number"
    if len(parts) != value.ndim:
        raise InputError(f"{where} has {len(parts)} subscripts, but the variable is {size}. Give one for each axis.")
    slices = []
    for part, length in zip(parts, value.shape, strict=True):
        matches = [_INDEX.fullmatch(end) for end in ("1:end" if part == ":" else part).split(":")]
        ends = [int(match[1]) if match[1] else length - int(match[2] or 0) for match in matches if match]
        if len(ends) != len(matches) or len(ends) > 2:
            raise InputError(f"{where}: cannot read {part!r}. Write subscripts like 2, 1:3, 1:end-1 or a bare colon.")
        if not 1 <= ends[0] <= ends[-1] <= length:
            raise InputError(f"{where}: {part} must lie within 1:{length}, as the variable is {size}. Count from 1.")
        slices.append(slice(ends[0] - 1, ends[-1]))
    block = value[tuple(slices)]
    return block.reshape(block.shape[:2]) if math.prod(block.shape[2:]) == 1 else block
