"""A plant's matrices, and what its file says about time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jbandit.errors import InputError, suggestion
from jbandit.files.dialect import CommaDoubt, Dialect
from jbandit.files.formats import Opened, open_file, require_options_used
from jbandit.files.tables import Table
from jbandit.files.variables import Contents, stored

_MATRICES = ("A", "B")
_SAMPLING_TIMES = ("Ts", "dt", "sample_time", "sampling_time", "tsam", "lti.Ts", "lti.tsam")


@dataclass(frozen=True)
class PlantFile:
    """A plant as it is stored, in float64 and not discretised."""

    A: np.ndarray  # [d, d]
    B: np.ndarray  # [d, k]
    dt: float | None  # a positive sampling time, if the file has one
    continuous: bool | None  # None if the file does not say


def read_plant(
    file: Path | str | Mapping[str, Path | str],
    variables: Mapping[str, str] | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> PlantFile:
    """Read A and B from a MATLAB, Octave, NumPy, JSON, CSV or text file.

    Args:
        file: one file, or one for each matrix: `{"A": "a.csv", "B": "b.csv"}`.
        variables: where the matrices are in the file: `{"A": "sys.Ad", "B": "ABCD(1:3, 4)"}`.
        encoding, delimiter, decimal: of a text file. They are detected unless the file is ambiguous.
    """
    variables = _by_matrix("variables", variables or {})
    dialect = Dialect(encoding, delimiter, decimal)
    paths = _by_matrix("file", file) if isinstance(file, Mapping) else dict.fromkeys(_MATRICES, str(file))
    if len(paths) < 2:
        raise InputError('file needs both matrices: file = { A = "a.csv", B = "b.csv" }.')
    files = [open_file(Path(path), encoding) for path in dict.fromkeys(paths[key] for key in _MATRICES)]
    require_options_used(dialect, files)
    sources = _contents(files, dialect)
    if len(sources) == 1:
        wanted = _names_in_one_file(sources[0], variables)
    else:
        wanted = {key: _name_in_own_file(source, key) for key, source in zip(_MATRICES, sources, strict=True)}
    wanted |= variables
    name, A = sources[0].select(wanted["A"], "variables.A")
    _, B = sources[-1].select(wanted["B"], "variables.B")
    A, B = _shaped(A, B, sources[0].path, sources[-1].path)
    _refuse_descriptor(sources[0], name, len(A), is_named="A" in variables)
    return PlantFile(A, B, *_timing(sources[0], name))


def _by_matrix(option: str, given: Mapping[str, Path | str]) -> dict[str, str]:
    for key in given:
        if key.upper() not in _MATRICES:
            raise InputError(f"{option} has no key {key!r}. {suggestion(key, _MATRICES)}")
    named = {key.upper(): str(value) for key, value in given.items()}
    if len(named) < len(given):
        raise InputError(f"{option} names one matrix twice, in upper and lower case. Keep one.")
    return named


def _contents(files: list[Opened], dialect: Dialect) -> list[Contents]:
    """A table is one variable, named after its file."""
    sources: list[Contents] = []
    delimiter = None
    for file in files:
        if isinstance(file.content, Contents):
            sources.append(file.content)
            continue
        try:
            table = Table(file.path, file.content, dialect)
        except CommaDoubt as doubt:
            # Is 1,5 one number or two? A must be square, and B was saved in the same way as A.
            if file is files[0] and len(files) == 2:
                delimiter = {1: ";", 2: ","}.get(doubt.rows)
            if delimiter not in (",", ";"):
                raise
            table = Table(file.path, file.content, replace(dialect, delimiter=delimiter))
        delimiter = table.delimiter if table.layout.width > 1 or "," in file.content else None
        sources.append(Contents(file.path, {file.path.stem: stored(table.numbers())}))
    return sources


def _name_in_own_file(contents: Contents, key: str) -> str:
    return "" if len(contents.arrays()) == 1 else key


def _scope(name: str) -> str:
    """The struct that a variable is in: "sys." for "sys.A"."""
    return name[: name.rfind(".") + 1]


def _names_in_one_file(contents: Contents, variables: dict[str, str]) -> dict[str, str]:
    """The matrices that the user did not name are called A and B, and lie side by side."""
    if variables:
        scope = _scope(next(iter(variables.values())))
        return {key: scope + key for key in _MATRICES}
    names = {name.strip().casefold() for name in contents.variables}
    scopes = [_scope(name) for name in contents.variables if name[len(_scope(name)) :].strip() in ("A", "a")]
    scopes = [scope for scope in dict.fromkeys(scopes) if scope.casefold() + "b" in names]
    # A workspace often holds a model from before and after c2d, and its Ts belongs to only one of them.
    has_twin = any({f"{scope}ad".casefold(), f"{scope}bd".casefold()} <= names for scope in scopes)
    if len(scopes) == 1 and not has_twin:
        return {key: scopes[0] + key for key in _MATRICES}
    if scopes:
        raise InputError(f"{contents.path} has several plants. {contents.listing()} {_how_to_name(contents)}")
    for name, variable in contents.variables.items():
        if "ssdata" in variable.problem:
            raise InputError(f"{contents.path}: {name} {variable.problem}")
    raise InputError(f"{contents.path} lacks A or B. {contents.listing()} {_how_to_name(contents)}")


def _how_to_name(contents: Contents) -> str:
    """Advice whose example comes from the file's own variables, where their shapes suggest one."""
    shapes = {name: contents.variables[name].shape for name in contents.arrays()[:200] if name.isprintable()}
    shapes = {name: shape for name, shape in shapes.items() if len(shape) == 2 and math.prod(shape) > 1}
    example = '{ A = "Ad", B = "Bd" }'
    pairs = [(a, b) for a in shapes for b in shapes if a != b and shapes[a][0] == shapes[a][1] == shapes[b][0]]
    packed = [name for name in shapes if name.upper() == "ABCD" or len(shapes) == 1]
    if packed:
        rows, columns = shapes[packed[0]]
        d = rows if columns > rows and packed[0].upper() != "ABCD" else max(min(rows, columns) - 1, 1)
        example = f'{{ A = "{packed[0]}(1:{d}, 1:{d})", B = "{packed[0]}(1:{d}, {d + 1}:end)" }}'
        return (
            f"If both are blocks of one matrix, with {d} states, set variables = {example}. "
            'For a file each, set file = { A = "a.csv", B = "b.csv" }.'
        )
    # Where several fit, such as B1 for disturbances and B2 for controls, only the user knows which is meant.
    pairs = [(a, b) for a, b in pairs if b[len(_scope(b)) :].lower().startswith("b")] or pairs
    if pairs:
        A, B = (" or ".join(list(dict.fromkeys(side))[:4]) for side in zip(*pairs, strict=True))
        example = f'{{ A = "{A}", B = "{B}" }}'
    return f"Name the state and control matrices, in the form variables = {example}."


def _shaped(A: np.ndarray, B: np.ndarray, A_path: Path, B_path: Path) -> tuple[np.ndarray, np.ndarray]:
    A = A.reshape(1, 1) if A.size == 1 else A
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise InputError(f"{A_path}: A must be square, but has shape {A.shape}. Pick a block of it with variables.")
    given = B.shape
    if B.ndim < 2:
        B = B.reshape((1, -1) if len(A) == 1 else (-1, 1))
    if B.ndim != 2 or len(B) != len(A):
        hint = "Is it transposed?" if B.shape[1] == len(A) else "Check the file, and variables."
        raise InputError(f"{B_path}: B has shape {given}, but A is {A.shape}, so B needs {len(A)} rows. {hint}")
    return A, B


def _is_model_object(contents: Contents, name: str) -> bool:
    parent = contents.variables.get(_scope(name)[:-1])
    return parent is not None and parent.kind == "ss object"


def _refuse_descriptor(contents: Contents, name: str, states: int, is_named: bool) -> None:
    """In E dx/dt = Ax + Bu, A and B alone are another plant. Outside an ss object, E may have other meanings."""
    is_object = _is_model_object(contents, name)
    E = contents.find(_scope(name) + "E") if is_object else _scope(name) + "E"
    if E not in contents.variables or contents.variables[E].shape != (states, states) or (is_named and not is_object):
        return
    if not np.array_equal(contents.value(E), np.eye(states)):
        otherwise = "" if is_object else " If E means something else, name A and B in variables, and it is left out."
        raise InputError(
            f"{contents.path} has a square {E} beside {name}, as in a descriptor model E x' = Ax + Bu. "
            f"Save E\\A and E\\B as A and B.{otherwise}"
        )


def _scalar(contents: Contents, scope: str, key: str) -> float | None:
    # Not in every letter case, as dT is usually a temperature. A ts that is not one number is a time series.
    for name in (scope + spelling for spelling in (key, key.lower(), key.upper(), key.capitalize())):
        variable = contents.variables.get(name)
        if variable and (variable.kind == "text" or (variable.load and math.prod(variable.shape) == 1)):
            return contents.value(name).item()
    return None


def _timing(contents: Contents, name: str) -> tuple[float | None, bool | None]:
    """dt and continuous. As in MATLAB, a sampling time of 0 means continuous, and -1 discrete with no stated time."""
    scope, path = _scope(name), contents.path
    times = {key: time for key in _SAMPLING_TIMES if (time := _scalar(contents, scope, key)) is not None}
    for key, time in times.items():
        if not (0 <= time < math.inf or time == -1):
            raise InputError(f"{path}: {scope}{key} = {time:g} is not a sampling time. Mend it, or rename it.")
    positive = {time for time in times.values() if time > 0}
    flag = _scalar(contents, scope, "continuous")
    if flag not in (None, 0, 1):
        raise InputError(f"{path}: {scope}continuous must be true or false, but is {flag:g}. Mend it.")
    says = set() if flag is None else {bool(flag)}
    says |= {time == 0 for time in times.values() if time <= 0}
    if len(says) > 1:
        raise InputError(f"{path} says both continuous and discrete time. A sampling time of 0 is continuous. Mend it.")
    # A positive Ts alone does not say: it may be the step at which a continuous model is to be sampled.
    if positive and (name[len(scope) :] in ("Ad", "A_d") or _is_model_object(contents, name)):
        says = {False}
    return positive.pop() if len(positive) == 1 else None, says.pop() if says else None
