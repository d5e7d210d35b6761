"""The [[controller]] tables, with their sweeps expanded, and the [comparator] table."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from jbandit.controllers.protocol import Controller
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.arguments import MAX_HORIZON
from jbandit.study import families, limits
from jbandit.study.tables import Count, NonNegative, Numbers, Positive, Real, Table, parse, parse_kind, respelled, shown


class _PowerLaw(Table):
    scale: NonNegative
    power: Real


class _Constants(Table):
    kappa: Annotated[Real, Field(ge=1)] = 1
    gamma: Annotated[Real, Field(gt=0, le=1)] = 1
    kappa_B: Annotated[Real, Field(ge=1)] = 1
    W: Positive = 1
    C: Positive = 1
    G: Positive = 1
    alpha: Positive = 1
    beta: Positive = 1
    sigma: Positive = 1


def _setting(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise ValueError(f"must be a number of at least 0, or {{ scale = ..., power = ... }}, not {shown(value)}")
    return float(value)


Setting = Annotated[Any, AfterValidator(_setting)]


class _Named(Table):
    """Only the keys that the user wrote are read, so a default here sets nothing but `tuning`."""

    name: Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")] = ""


class _Linear(_Named):
    K: Numbers = None


class _Learner(_Named):
    tuning: Literal["auto", "manual"] = "auto"
    budget: Positive | None = None
    memory: Annotated[Count, Field(le=limits.MEMORY)] = 1


class _GPC(_Learner):
    radii: Numbers = None
    step_size: Setting = None


class _OnePoint(_GPC):
    regime: Literal["strongly-convex", "smooth", "convex"] = "strongly-convex"
    curvature: Setting = None
    regulariser: Setting = None
    baseline: bool = False


class _BLC(_OnePoint):
    tuning: Literal["auto", "manual", "theory"] = "auto"  # type: ignore[assignment]
    constants: dict[str, Any] | None = None
    average: bool = False
    schedule: Literal["random", "periodic"] = "random"


class _Minibatch(_OnePoint):
    block: Any = None


class _BPC(_Learner):
    radius: Setting = None
    step_size: Setting = None
    delta: Setting = None


class _EBPC(_Learner):
    radius: Setting = None
    step_size: Setting = None
    sigma: Setting = None


class _FittedCost(_Learner):
    block: Count = 1
    exploration: Setting = None


CONTROLLERS: dict[str, type[_Named]] = {
    "blc": _BLC,
    "fitted-cost": _FittedCost,
    "gpc": _GPC,
    "bpc": _BPC,
    "ebpc": _EBPC,
    "minibatch": _Minibatch,
    "linear": _Linear,
}
_MANUAL = {
    "blc": ("radii", "step_size"),
    "minibatch": ("radii", "step_size", "block"),
    "gpc": ("radii", "step_size"),
    "bpc": ("memory", "radius", "step_size", "delta"),
    "ebpc": ("memory", "radius", "step_size", "sigma"),
    "fitted-cost": (),
}
_DERIVED = ("memory", "radii", "step_size", "curvature", "regulariser")


@dataclasses.dataclass(frozen=True)
class Entry:
    """One controller of a study. A sweep has one entry for each value."""

    name: str
    kind: str
    tuning: str
    settings: dict[str, Any]
    budget: float | None = None
    constants: dict[str, float] | None = None
    sweep: str = ""
    swept: dict[str, Any] = dataclasses.field(default_factory=dict)
    custom: Controller | Callable[[int], Controller] | None = None


def build_entries(raw: Any) -> tuple[Entry, ...]:
    tables = raw if isinstance(raw, list) else [raw]
    if not tables:
        raise InputError("The study has no controller. Add a [[controller]] table.")
    entries = [entry for i, table in enumerate(tables, 1) for entry in _expand(table, f"controller[{i}]")]
    limits.require("The number of controllers", len(entries), limits.CONTROLLERS)
    names = [entry.name for entry in entries]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"Two controllers are called {name!r}. Give each its own name, and sweep each value once.")
    return tuple(entries)


def _expand(raw: Any, where: str) -> Iterator[Entry]:
    if isinstance(raw, Controller):
        raw = (type(raw).__name__, raw)
    if isinstance(raw, tuple) and len(raw) == 2 and (isinstance(raw[1], Controller) or callable(raw[1])):
        yield Entry(parse(_Named, {"name": raw[0]}, where).name, "python", "manual", {}, custom=raw[1])
        return
    table = respelled(raw, {key for model in CONTROLLERS.values() for key in model.model_fields}, where)
    sweeps = dict(_sweeps(table, ()))
    for path in (path for path, values in sweeps.items() if not values):
        raise InputError(f"{where}.{'.'.join(path)} is an empty list.")
    limits.require(f"The size of the sweep in {where}", math.prod(map(len, sweeps.values())), limits.CONTROLLERS)
    for values in itertools.product(*sweeps.values()):
        for path, value in zip(sweeps, values, strict=True):
            table = _replaced(table, path, value)
        entry, swept = _entry(table, where), {".".join(path): v for path, v in zip(sweeps, values, strict=True)}
        label = " ".join([entry.name, *(f"{key}={_label(value)}" for key, value in swept.items())])
        yield dataclasses.replace(entry, name=label, sweep=entry.name if swept else "", swept=swept)


def _sweeps(table: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], list[Any]]]:
    """The settings that hold a list where one value belongs."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _sweeps(value, (*path, key))
        elif key.lower() not in ("kind", "name") and _depth(value) > {"radii": 1, "K": 2}.get(key, 0):
            yield (*path, key), value.tolist() if isinstance(value, np.ndarray) else list(value)


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return value.ndim if isinstance(value, np.ndarray) else 0


def _replaced(table: Mapping[str, Any], path: tuple[str, ...], value: Any) -> dict[str, Any]:
    return {**table, path[0]: _replaced(table[path[0]], path[1:], value) if path[1:] else value}


def _label(value: Any) -> str:
    if isinstance(value, Mapping):
        return "*T^".join(_label(number) for _, number in sorted(value.items(), reverse=True))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _entry(raw: Mapping[str, Any], where: str) -> Entry:
    kind, table = parse_kind(CONTROLLERS, raw, where)
    settings = table.given("name", "tuning", "budget", "constants")
    if not isinstance(table, _Learner):
        return Entry(table.name or kind, kind, "manual", settings)
    for key, value in settings.items():
        if isinstance(value, Mapping):
            settings[key] = parse(_PowerLaw, value, f"{where}.{key}").given()
        elif key == "block":
            limits.require(f"{where}.block", checks.count(f"{where}.block", value), MAX_HORIZON)
    tuning: str = table.tuning
    for key in table.given():
        wanted = {"budget": ("auto",), "constants": ("theory",), **dict.fromkeys(_DERIVED, ("manual", "auto"))}
        if tuning not in wanted.get(key, (tuning,)):
            raise InputError(f'{where}.{key} applies only to tuning = {" or ".join(wanted[key])}, not "{tuning}".')
    if "radii" in settings:
        settings |= _radii(settings, where)
    if tuning == "manual":
        for key in (key for key in _MANUAL[kind] if key not in settings):
            raise InputError(f'{where}.{key} is missing. Give it, or let tuning = "auto" search for it.')
        settings = families.defaults(kind) | settings
    constants = parse(_Constants, getattr(table, "constants", None) or {}, f"{where}.constants").given()
    return Entry(table.name or kind, kind, tuning, settings, table.budget, constants)


def _radii(settings: dict[str, Any], where: str) -> dict[str, Any]:
    radii = checks.nonnegative(f"{where}.radii", settings["radii"], 0, 1)
    memory = settings.get("memory", radii.size)
    if radii.ndim and len(radii) != memory:
        raise InputError(f"{where}.radii has {len(radii)} entries, but memory is {memory}. Give one for each lag.")
    limits.require(f"The length of {where}.radii", memory, limits.MEMORY)
    return {"memory": memory, "radii": np.broadcast_to(radii, memory).tolist()}


class _BestDAP(Table):
    memory: Annotated[Count, Field(le=limits.MEMORY)]


class _Gain(Table):
    K: Numbers = None


COMPARATORS: dict[str, type[Table]] = {"best-linear": Table, "best-dap": _BestDAP, "linear": _Gain, "none": Table}


def build_comparator(raw: Any) -> dict[str, Any]:
    kind, table = parse_kind(COMPARATORS, raw, "comparator", "best-linear")
    return {"kind": kind, **table.given()}
