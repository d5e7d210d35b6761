"""A deterministic search for a controller's settings, by pilot runs of the simulator."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jbandit.controllers.family import Family
from jbandit.controllers.ranges import Point, Ranges
from jbandit.controllers.settings import Settings, uses_lags
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.settings import on_the_cpu, study_settings
from jbandit.policies.filters import wait_for
from jbandit.problem.problem import Problem
from jbandit.tuning import scales
from jbandit.tuning.evolution import POPULATION, Evolution
from jbandit.tuning.pilots import SEEDS, Pilots

# The length of each generation's runs, as a share of the longest pilot. Every memory scouts, and the best refines.
SCOUTING = (1 / 8, 1 / 4, 1 / 4, 1 / 2)
REFINING = (1 / 2, 1 / 2, 1, 1, 1)
MEMORIES = 3
PROBING = 1 / 16  # the runs that measure the problem's scales
SHARING = 8  # horizons within this factor of a longer one share its search
SHORTEST_PILOT = 64
CLEARLY = 2.5  # standard errors of a paired difference
_FINAL_BATCH = 1 + len(SCOUTING) + len(REFINING)  # seeds that the search has not seen


class Tuned(NamedTuple):
    settings: Settings  # those given, those found, and the defaults of the rest
    beats_K0: bool | None  # whether its pilot runs cost clearly less than K0's, or None if no pilot played it


def default_budget(problem: Problem) -> float:
    """In pilot seed-rounds. It falls as a round gets dearer, so that a large plant does not take hours."""
    d, k = problem.plant.states, problem.plant.inputs
    return 1.6e8 / max(1, math.sqrt(d * (d + k) / 6))


def search(
    problem: Problem,
    family: Family,
    given: Mapping[str, Any],
    horizons: Sequence[int],
    *,
    dtype: Any,
    budget: float | None = None,
    progress: Callable[[float], None] | None = None,
) -> list[Tuned]:
    """Find settings for each horizon. Those in `given` stay as they are.

    Args:
        budget: The most seed-rounds to play. It sets the longest pilot, and a longer horizon gets that pilot's
            constants with their powers of T.
        progress: Called with the share of the work that is done.
    """
    family.require_known(given)
    require_ranges(family)
    if not len(horizons):
        raise InputError("horizons is empty. Give at least one.")
    horizons = [checks.count("horizon", horizon) for horizon in horizons]
    problem.require_rounds(max(horizons))
    plan = _plan(horizons, default_budget(problem) if budget is None else float(checks.positive("budget", budget, 0)))
    done = 0

    def spent(seed_rounds: int) -> None:
        nonlocal done
        done += seed_rounds
        if progress is not None:
            progress(min(done / plan.work, 1))

    found: dict[int, Tuned] = {}
    with study_settings(dtype), on_the_cpu():
        pilots = Pilots(problem, dtype, spent)
        for lengths in plan.groups:
            one = _Search(pilots, problem, family, given, plan.longest)
            found |= one.run(lengths)
            if lengths[0] == plan.longest:
                found |= {T: one.beyond(found[plan.longest], T) for T in horizons if plan.longest < T}
    spent(plan.work)
    tuned = [found[horizon] for horizon in horizons]
    for horizon, (settings, _) in zip(horizons, tuned, strict=True):
        family.build(settings, horizon)  # a given power of T may be wrong only beyond the pilots
    return tuned


def require_ranges(family: Family) -> Ranges:
    if family.ranges is None:
        raise InputError(
            f"{family.name} does not say what to search. Give ranges, such as "
            '{"rate": (1e-4, 1)}, or declare them in the class as search_ranges.'
        )
    return family.ranges


class _Plan(NamedTuple):
    longest: int  # no pilot plays more rounds
    groups: list[list[int]]  # the pilot lengths that share a search, longest first
    work: int  # seed-rounds at most


def _plan(horizons: list[int], budget: float) -> _Plan:
    """The longest pilots that the budget pays for. It is the same for every controller."""
    longest = 2**34
    while (plan := _plan_within(horizons, longest)).work > budget:
        if longest <= SHORTEST_PILOT:
            raise InputError(f"budget is {budget:g}, but the smallest search plays {plan.work} seed-rounds. Raise it.")
        longest = max(int(longest * 0.95), SHORTEST_PILOT)
    return plan


def _plan_within(horizons: list[int], longest: int) -> _Plan:
    groups: list[list[int]] = []
    for length in sorted({min(horizon, longest) for horizon in horizons}, reverse=True):
        if not groups or length * SHARING <= groups[-1][0]:
            groups.append([])
        groups[-1].append(length)
    runs = 0
    for group in groups:
        runs += POPULATION * sum(_rounds(share, longest, group[0]) for share in MEMORIES * SCOUTING + REFINING)
        runs += scales.PROBES * _rounds(PROBING, longest, group[0]) + (POPULATION + 1) * sum(group)
    return _Plan(longest, groups, SEEDS * runs)


def _rounds(share: float, longest: int, horizon: int) -> int:
    return min(math.ceil(share * longest), horizon)


class _Line:
    """The search among controllers of one memory."""

    def __init__(self, memory: int, names: list[str]) -> None:
        self.memory, self.names, self.evolution = memory, names, Evolution(len(names))
        self.ranked, self.score = self.evolution.ask(), math.inf  # of the last generation, best first

    def point(self, logs: np.ndarray) -> Point:
        return Point(self.memory, dict(zip(self.names, logs.tolist(), strict=True)))

    def finalists(self) -> list[Point]:
        return [self.point(logs) for logs in (self.evolution.mean, *self.ranked[:-1])]


class _Search:
    def __init__(
        self, pilots: Pilots, problem: Problem, family: Family, given: Mapping[str, Any], longest: int
    ) -> None:
        self.pilots, self.plant, self.family, self.given, self.longest = pilots, problem.plant, family, given, longest
        self.ranges = require_ranges(family)
        self.scales: Any = None
        self.best = Point(0, {})
        known = family.completed(given)
        self.free = [name for name in self.ranges.searched(known) if name not in given]
        self.known = {name: value for name, value in known.items() if name not in self.free}

    def run(self, lengths: list[int]) -> dict[int, Tuned]:
        if few := [self._completed(settings) for settings in self.ranges.shortlist(self.known)]:
            few = few[:1] if all(settings == few[0] for settings in few) else few
            return {length: self._decide(few, length) for length in lengths}
        lines = self._lines(lengths[0])
        for line in lines:
            self._evolve(line, SCOUTING, 1, lengths[0])
        best = min(lines, key=lambda line: line.score)
        self._evolve(best, REFINING if best.names else (), 1 + len(SCOUTING), lengths[0])
        self.best = best.finalists()[0]
        return {length: self._decide(self._settings(best.finalists(), length), length) for length in lengths}

    def beyond(self, piloted: Tuned, horizon: int) -> Tuned:
        """For a horizon that outlasts the pilots. Powers of T carry settings there, but not a number of filters."""
        if self.scales is None or not self.scales.wait:
            return piloted
        point = self.ranges.beyond(self.known, self.scales, self.best, self.longest, horizon)
        return piloted if point == self.best else Tuned(self._settings([point], horizon)[0], None)

    def _lines(self, horizon: int) -> list[_Line]:
        if not self.ranges.measured:
            return [_Line(0, self.free)]
        self.scales = scales.measure(self.pilots, self.plant, _rounds(PROBING, self.longest, horizon))
        memory = self.family.memory(self.known)
        if not uses_lags(self.known):
            self.scales = self.scales._replace(policy=1.0, wait=wait_for(self.scales.settling), plant=self.plant)
            counts = [self.known["filters"]] if "filters" in self.known else self.ranges.filters()
            return [_Line(count, self.free) for count in counts]
        decays = any(name in self.free for name in self.family.per_lag)
        memories = self.ranges.memories(self.scales.settling) if memory is None else [memory]
        return [_Line(memory, self.free + ["decay"] * (decays and memory > 1)) for memory in memories]

    def _evolve(self, line: _Line, shares: Sequence[float], first_batch: int, horizon: int) -> None:
        """Each generation gets fresh seeds, so that the mean cannot settle on the luck of a few."""
        for batch, share in list(enumerate(shares, first_batch))[0 if line.names else -1 :]:
            rounds, asked = _rounds(share, self.longest, horizon), line.evolution.ask()
            scores = self._costs(self._settings([line.point(logs) for logs in asked], rounds), batch, rounds).mean(1)
            line.evolution.tell(asked, scores)
            line.ranked, line.score = asked[np.argsort(scores, kind="stable")], float(scores.min())

    def _decide(self, finalists: list[Settings], rounds: int) -> Tuned:
        """The first finalist, unless it diverges or another is clearly better."""
        costs = self._costs(finalists, _FINAL_BATCH, rounds)
        best = int(costs.mean(1).argmin())
        if not np.isfinite(costs[best]).all() and any(settings != finalists[0] for settings in finalists):
            raise InputError(
                f"Every {self.family.name} that the pilot search tried diverged. "
                'Lower or leave out the values that you gave, or set dtype = "float64".'
            )
        chosen = best if clearly_less(costs[best], costs[0]) else 0
        return Tuned(finalists[chosen], clearly_less(costs[chosen], self.pilots.of_K0(_FINAL_BATCH, rounds)))

    def _settings(self, points: list[Point], rounds: int) -> list[Settings]:
        def at(point: Point) -> Settings:
            memory = {"memory" if uses_lags(self.known) else "filters": point.memory} if point.memory else {}
            return self._completed(memory | self.ranges.guess(self.known, self.scales, point, rounds))

        return list(map(at, points))

    def _completed(self, found: Settings) -> Settings:
        settings = self.known | found | dict(self.given)
        return {name: settings[name] for name in self.family.keys if name in settings}

    def _costs(self, candidates: list[Settings], batch: int, rounds: int) -> np.ndarray:
        return self.pilots.costs([self.family.build(each, rounds) for each in candidates], batch, rounds)


def clearly_less(costs: np.ndarray, others: np.ndarray) -> bool:
    """Whether `costs [seed]` are lower than `others` on the same seeds, by more than chance and rounding."""
    if not (np.isfinite(costs).all() and np.isfinite(others).all()):
        return bool(np.isfinite(costs).all())
    gain = others - costs
    return bool(gain.mean() > CLEARLY * gain.std(ddof=1) / math.sqrt(len(gain)) + 1e-5 * np.abs(others).mean())
