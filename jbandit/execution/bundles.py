"""Controllers that differ only in a few numbers can share a tile, each lane with its own. Few seeds then fill it."""

import collections
import copy
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jbandit.controllers.protocol import Controller
from jbandit.execution.chunks import VECTOR
from jbandit.numerics.pytree import assign, layout
from jbandit.numerics.subclasses import is_ours

OVERHEAD = 0.3  # what an empty tile takes, as a share of a full one's lanes
WORTHWHILE = 0.8  # the share of the time that must remain, at most


def alike(controllers: Sequence[Controller]) -> list[list[int]]:
    """The places of those that could share a tile, in groups of two or more."""
    groups = collections.defaultdict(list)
    for place, controller in enumerate(controllers):
        own_code = any(getattr(controller, part, None) is not None for part in ("optimiser", "base_learner"))
        if is_ours(type(controller)) and not own_code and (names := _by_lane(controller)):
            structure, shapes = layout(controller)
            rest = jax.tree.leaves(_replaced(controller, dict.fromkeys(names)))
            groups[structure, *shapes, *(np.asarray(leaf).tobytes() for leaf in rest)].append(place)
    return [group for group in groups.values() if len(group) > 1]


def lanes_for(horizons: Sequence[int], seeds: int, full: int, slots: int) -> int:
    """The lanes of the tiles that they should share, or 0. The `horizons` fall, and a tile runs to its longest."""

    def time(lanes: int) -> float:
        tiles = [horizon * (OVERHEAD * full + lanes) for horizon in horizons[:: lanes // seeds]]
        return max(tiles[0], sum(tiles) / slots)

    counts = range(2, min(len(horizons), full // seeds) + 1)
    best = min((min(VECTOR * math.ceil(count * seeds / VECTOR), full) for count in counts), key=time, default=0)
    return best if best and time(best) < WORTHWHILE * time(seeds) else 0


def side_by_side(members: Sequence[Controller], seeds: int, lanes: int) -> Controller:
    """One controller whose numbers have a last axis of lanes: `seeds` for each member, and the spare for the last."""
    owner = np.minimum(np.arange(lanes) // seeds, len(members) - 1)
    values = [{name: getattr(member, name) for name in _by_lane(member)} for member in members]
    return _replaced(members[0], jax.tree.map(lambda *each: np.stack(each, axis=-1)[..., owner], *values))


def _by_lane(controller: Controller) -> list[str]:
    return [name for name in getattr(controller, "_by_lane", ()) if getattr(controller, name) is not None]


def _replaced(controller: Controller, values: dict[str, Any]) -> Controller:
    """Unchecked, unlike `dataclasses.replace`."""
    assign(result := copy.copy(controller), **values)
    return result
