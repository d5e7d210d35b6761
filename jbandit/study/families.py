"""From a study's settings to a controller for one horizon."""

import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any

from jbandit import controllers
from jbandit.controllers.protocol import Controller
from jbandit.errors import InputError
from jbandit.numerics import checks

Settings = dict[str, Any]

REGIMES = ("strongly-convex", "smooth", "convex")
_CLASSES = {
    "blc": "BLC",
    "minibatch": "Minibatch",
    "gpc": "GPC",
    "bpc": "BPC",
    "ebpc": "EBPC",
    "fitted-cost": "FittedCost",
}


def keys(kind: str) -> list[str]:
    """The settings that a kind of controller takes."""
    names = [field.name for field in _fields(kind)]
    extra = ["regime"] * ("curvature" in names) + ["memory"] * ("radii" in names)
    return extra + names


def defaults(kind: str) -> Settings:
    """The settings that need not be given."""
    found = {field.name: field.default for field in _fields(kind) if field.default not in (dataclasses.MISSING, None)}
    return ({"regime": REGIMES[0]} if "regime" in keys(kind) else {}) | found


def require_known(kind: str, settings: Mapping[str, Any]) -> None:
    for key in settings:
        if key not in keys(kind):
            near = difflib.get_close_matches(key, keys(kind), 1)
            remedy = f"Did you mean {near[0]!r}?" if near else f"It takes {', '.join(keys(kind))}."
            raise InputError(f"{kind} has no setting {key!r}. {remedy}")
    if settings.get("regime", REGIMES[0]) not in REGIMES:
        raise InputError(f"regime must be one of {', '.join(REGIMES)}, not {settings['regime']!r}.")


def at_horizon(name: str, value: Any, horizon: int) -> Any:
    """A setting's value for one horizon: {"scale": s, "power": p} is s * T^p, also inside a list."""
    if isinstance(value, list | tuple):
        return [at_horizon(name, entry, horizon) for entry in value]
    if not isinstance(value, Mapping):
        return value
    if set(value) != {"scale", "power"}:
        raise InputError(f"{name} as a table needs just the keys scale and power, but has {', '.join(value)}.")
    scale, power = checks.real(f"{name}.scale", value["scale"]), checks.real(f"{name}.power", value["power"], 0)
    try:
        return (scale * float(horizon) ** float(power)).tolist()
    except OverflowError:
        raise InputError(f"{name} overflows at the horizon {horizon}. Lower its power.") from None


def block_length(value: Any, horizon: int) -> int:
    """A block that grows with the horizon is rounded to whole rounds."""
    if isinstance(value, Mapping):
        return max(1, round(float(checks.positive("block", at_horizon("block", value, horizon), 0))))
    return checks.count("block", value)


def memory_of(settings: Mapping[str, Any]) -> int | None:
    """The memory, if `memory` or a list of `radii` says it."""
    memory = checks.count("memory", settings["memory"]) if "memory" in settings else None
    radii = checks.real("radii", at_horizon("radii", settings.get("radii", 0), 1), 0, 1)
    if radii.ndim and memory not in (None, len(radii)):
        raise InputError(f"radii has {len(radii)} entries, but memory is {memory}. Give one radius for each lag.")
    return len(radii) if radii.ndim else memory


def build(kind: str, settings: Mapping[str, Any], horizon: int) -> Controller:
    """The controller for this horizon. A single number for `radii` serves every lag."""
    require_known(kind, settings)
    values = {key: at_horizon(key, value, horizon) for key, value in settings.items() if key != "regime"}
    for field in _fields(kind):
        if field.default is dataclasses.MISSING and field.name not in values:
            raise InputError(f'{kind} needs {field.name}. Give it, or let tuning = "auto" search for it.')
    if "radii" in values:
        if (memory := memory_of(settings)) is None:
            raise InputError("radii is a single number, so memory must be given too.")
        values.pop("memory", None)
        if not checks.real("radii", values["radii"]).ndim:
            values["radii"] = [values["radii"]] * memory
    if "block" in values:
        values["block"] = block_length(settings["block"], horizon)
    return _class(kind)(**values)


def _class(kind: str) -> Any:
    if kind not in _CLASSES:
        raise InputError(f"{kind!r} is not a learning controller. They are {', '.join(_CLASSES)}.")
    return getattr(controllers, _CLASSES[kind])


def _fields(kind: str) -> list[dataclasses.Field]:
    # An optax transformation is code, which a study file never names.
    return [field for field in dataclasses.fields(_class(kind)) if field.init and field.name != "optimiser"]
