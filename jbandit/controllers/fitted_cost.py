"""Fit a quadratic to the costs seen, and play the best policy for it."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jbandit.controllers.fitted import ambush, contest, forecast, leash, planning, regression, rest
from jbandit.controllers.protocol import Controller, Feedback
from jbandit.controllers.ranges import Ranges
from jbandit.controllers.settings import Limit, Real, Settings, offered_as
from jbandit.controllers.vectorised import vectorised
from jbandit.errors import InputError
from jbandit.numerics import checks, rings
from jbandit.numerics.derivatives import safe_norm, safe_sqrt
from jbandit.numerics.lanes import dot, each_seed, scaled, total
from jbandit.numerics.pytree import Numeric, added, assign, choose, exportable, is_traced, pytree, static
from jbandit.numerics.sharding import branch
from jbandit.numerics.streams import Stream
from jbandit.policies import lags
from jbandit.problem.plant import Plant

MOST_PROBING = 0.5  # as a share of the cost
STIR = 75.0  # the variance that probes may add to the state, in units of the noise's times the doubt
CAUTION = 50.0  # how sharply errors of prediction shorten the next move of the operating point


@exportable
class Learned(NamedTuple):
    """What changes only at the end of a block. Shapes are for one seed."""

    fits: regression.Fit  # with a first axis [3]
    moments: forecast.Moments
    plan: planning.Plan
    response: Array  # [H, k, d]
    spread: Array  # [k, k], a root of the probes' covariance
    updates: Array
    # Only with a leash:
    leash: Any = ()
    ambushes: Any = ()
    rest: Any = ()


@exportable
class FittedState(NamedTuple):
    learned: Learned
    samples: Array  # [block, 2d + k + 1, ...]: x, u, w and the cost
    past: Array  # [H, d, ...]
    probe: Array  # [k, ...], for the next round
    stream: Stream


class _Block(NamedTuple):
    """One seed's samples."""

    number: Array  # from 1
    v: Array  # [d + k, N]: x and u
    w: Array  # [d, N]
    cost: Array  # [N]


class _Ranges(Ranges):
    """It sets its own scales, so only more and less exploration are tried."""

    def shortlist(self, known: Settings) -> list[Settings]:
        return [{"exploration": exploration} for exploration in (1.0, 1 / 4, 4.0)]


@offered_as("fitted-cost")
@vectorised
@pytree
class FittedCost(Controller):
    """Regress the costs on (x, u), forecast the disturbance, and play the best policy for both plus a random probe.

    It needs no horizon, and no setting depends on the scale of the cost or the noise. It has no guarantee against an
    adversary.

    Args:
        memory: How many past disturbances the forecast uses.
        block: How many rounds pass between updates.
        exploration: Multiplies the variance of the probes, which follows the uncertainty of the fit.
        leash: How many times K0's energy the state may have, at first. False plans for the newest fit alone, which an
            adversary can lead to any cost.
    """

    memory: int = static(default=16)
    block: int = static(default=256)
    exploration: Real = 1.0
    leash: Limit = added(default=2.0, before=None)
    search_ranges: ClassVar[Any] = _Ranges()
    _many_small_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        assign(
            self,
            memory=checks.count("memory", self.memory),
            block=checks.count("block", self.block, least=16),
            exploration=checks.positive("exploration", self.exploration, 0),
            leash=None if self.leash is False or self.leash is None else checks.real("leash", self.leash, 0),
        )
        if self.leash is not None and not is_traced(self.leash) and self.leash <= 1:
            raise InputError(
                f"leash must be a number above 1, which is K0's own energy, or false. It is {self.leash:g}."
            )

    def init(self, plant: Plant, key: Array) -> FittedState:
        d, k, stream = plant.states, plant.inputs, Stream.of_key(key)
        zeros, learned = functools.partial(jnp.zeros, dtype=plant.dtype), self._at_K0(plant)
        learned, samples, probe = stream.repeat((learned, zeros((self.block, 2 * d + k + 1)), zeros(k)))
        return FittedState(learned, samples, lags.no_past(plant, self.memory, stream), probe, stream)

    def act(self, plant: Plant, state: FittedState, x: Numeric) -> Array:
        gain, feedforward, offset = state.learned.plan
        return offset + state.probe + total((dot(feedforward, state.past[:, None]) - gain * x[None]).swapaxes(0, 1))

    def update(self, plant: Plant, state: FittedState, feedback: Feedback) -> FittedState:
        t, w = feedback.t, jnp.asarray(feedback.w, plant.dtype)
        sample = jnp.concatenate([feedback.x, feedback.u, w, jnp.asarray(feedback.cost)[None]], dtype=plant.dtype)
        samples = rings.put(state.samples, t - 1, sample)
        learned = self._learn_if_due(plant, state.learned, samples, t)
        probe = self._probe(plant, learned.spread, learned.updates, state.stream, t, w)
        return FittedState(learned, samples, lags.remember(state.past, w), probe, state.stream)

    def updates(self, state: FittedState) -> Array:
        return state.learned.updates

    def policy(self, plant: Plant, state: FittedState) -> Array:
        """The first `memory` lags of the current policy's response to w. The offset and the probe are not in it."""
        return state.learned.response

    @staticmethod
    def _nanoseconds(states: int, inputs: int, memory: int) -> float:
        return 250 * (states + inputs) ** 1.2

    def _learn_if_due(self, plant: Plant, learned: Learned, samples: Array, t: Array, played: Any = True) -> Learned:
        def learn(learned: Learned) -> Learned:
            return self._learn(plant, jnp.asarray(t // self.block, plant.dtype), learned, samples)

        return lax.cond((t % self.block == 0) & played, learn, lambda learned: learned, learned)

    def _probe(self, plant: Plant, spread: Array, updates: Array, stream: Stream, t: Array, w: Array) -> Array:
        """That of the round after t."""
        draw = stream.normal(t, plant.inputs, plant.dtype)
        sizes = stream.repeat(_first_probes(plant) * jnp.sqrt(self.exploration))
        first = scaled(safe_sqrt(total(w * w) / len(w)), sizes) * draw
        return choose(updates > 0, dot(spread.swapaxes(0, 1), draw[:, None]), first.astype(plant.dtype))

    def _at_K0(self, plant: Plant) -> Learned:
        d, k, zeros = plant.states, plant.inputs, functools.partial(jnp.zeros, dtype=plant.dtype)
        learned = Learned(
            fits=contest.no_fits(1 + d + k, plant.dtype),
            moments=forecast.no_moments(d, self.memory, plant.dtype),
            plan=planning.Plan(jnp.asarray(plant.K0, plant.dtype), zeros((self.memory, k, d)), zeros(k)),
            response=zeros((self.memory, k, d)),
            spread=zeros((k, k)),
            updates=jnp.zeros((), jnp.int32),
        )
        if self.leash is None:
            return learned
        held, ambushes = leash.no_leash(d, k, plant.dtype), ambush.no_ambushes(1 + d + k, plant.dtype)
        return learned._replace(leash=held, ambushes=ambushes, rest=rest.Rest(zeros(()), learned.moments))

    def _started_again(self, plant: Plant, old: Learned, blocks: Array, w: Array) -> Learned:
        """At K0, with the first probes. What it knows of the disturbance and of ambushes stays."""
        new = self._at_K0(plant)
        held = new.leash._replace(shadow=old.leash.shadow, moment=old.leash.moment, began=blocks)
        spread = jnp.diag(_first_probes(plant) * safe_sqrt(self.exploration * jnp.mean(w**2))).astype(plant.dtype)
        return new._replace(moments=old.moments, spread=spread, updates=old.updates, leash=held, ambushes=old.ambushes)

    def _learn(self, plant: Plant, blocks: Array, old: Learned, samples: Array) -> Learned:
        """The update after block number `blocks`. Seeds watch their blocks together, and plan one by one."""
        size = plant.states + plant.inputs
        v, w, cost = samples[:, :size], samples[:, size:-1], samples[:, -1]
        old = old._replace(moments=forecast.observe(old.moments, w))

        def block(own: Array) -> _Block:
            return _Block(blocks, own.T[:size], own.T[size:-1], own[:, -1])

        if self.leash is None:
            return each_seed(lambda old, own: self._plan_freely(plant, old, block(own)), old.updates, old, samples)
        followed, now = leash.follow(plant, old.leash, w, blocks)
        resting = rest.is_undisturbed(old.rest, blocks, old.fits.form[1], old.moments, v, cost)

        def one_by_one(controller: FittedCost, plant: Plant, old: Learned, *arrays: Array) -> Learned:
            def one_seed(old: Learned, own: Array, now: Array, resting: Array) -> Learned:
                planned = FittedCost._plan_on_leash
                return branch(resting, FittedCost._rest, planned, controller, plant, old, block(own), now)

            return each_seed(one_seed, old.updates, old, *arrays)

        old = old._replace(leash=followed)
        return branch(resting.all(), FittedCost._rest, one_by_one, self, plant, old, samples, now, resting)

    def _plan_freely(self, plant: Plant, old: Learned, block: _Block) -> Learned:
        fits, (winner, doubt, surprise) = contest.play(old.fits, block.v, block.cost, block.number)
        plan, price, stable = _best_plan(plant, old, regression.convex(winner, plant.states, doubt))
        old, new = self._adopt(plant, old, block, fits, plan, price, doubt, surprise)
        return choose(stable & _finite(new), new, old)

    def _rest(self, plant: Plant, old: Learned, *unused: object) -> Learned:
        held, _ = leash.blend(old.leash, old.fits.form[1], old.leash.doubt)
        return old._replace(leash=held, updates=old.updates + 1)

    def _plan_on_leash(self, plant: Plant, old: Learned, block: _Block, now: Array) -> Learned:
        """`now` is the second moment of K0's states in this block."""
        (blocks, v, w, cost), d, expected = block, plant.states, old.fits.form[1]
        fits, (winner, doubt, surprise) = contest.play(old.fits, v, cost, blocks - old.leash.began)
        ambushed = ambush.is_ambush(expected, v, cost) & (old.leash.fits > 1)  # the first fits predict nothing
        seen = ambush.settle(old.ambushes, cost, blocks), jnp.asarray(plant.K0), expected, v, cost, blocks
        ambushes = branch(ambushed, ambush.note, lambda settled, *_: settled, *seen)

        held, form = leash.blend(old.leash, winner.form, doubt)
        tether = leash.tether(plant, held, self.leash, winner, doubt, now, v, cost)
        model = regression.convex(winner._replace(form=form + ambush.per_round(ambushes, blocks)), d, doubt)
        model = regression.without_chance_slope(model, winner, doubt)
        plan, price, stable = _best_plan(plant, old, leash.priced(model, held, tether, cost))
        held, allowed = leash.judge(plant, held, tether, plan.gain, ambushed)
        held, lost = leash.check(held, tether, self.leash, cost, blocks)

        awake = rest.Rest(jnp.zeros_like(blocks), old.moments)
        old = old._replace(leash=choose(_finite(held), held, old.leash), ambushes=ambushes, rest=awake)
        old, new = self._adopt(plant, old, block, fits, plan, price, doubt, surprise)
        moved = (new.plan.offset - old.plan.offset)[:, None] - (new.plan.gain - old.plan.gain) @ v[:d]
        change = (moved * (price @ moved)).sum() / jnp.abs(cost).sum() + doubt
        new = new._replace(rest=rest.after_planning(blocks, old.moments, change, leash.is_slack(old.leash)))
        usable = stable & allowed & _finite(new)
        return choose(lost, self._started_again(plant, new, blocks, w), choose(usable, new, old))

    def _adopt(
        self, plant: Plant, old: Learned, block: _Block, fits: Any, plan: Any, price: Array, doubt: Any, surprise: Any
    ) -> tuple[Learned, Learned]:
        """What it has learned if `plan` is discarded, and if it is played."""
        # A cost like l1 looks linear from one side of a kink, and then the fit's minimum is arbitrarily far away.
        radius = jnp.sqrt((block.v**2).sum(0).mean()) / (1 + CAUTION * surprise)
        plan = planning.restrain(plant, old.plan, plan, forecast.significant_mean(old.moments), radius)
        # Probes cost their budget, and the errors that they leave cost doubt^2 / budget. This balances the two.
        budget = jnp.minimum(2 * plant.inputs * self.exploration * doubt, MOST_PROBING) * jnp.abs(block.cost).mean()
        noise = jnp.mean(block.w**2)
        if self.leash is None:
            spread = _spread_by_input(plant, price, budget, safe_sqrt(noise))
        else:
            spread = _spread(plant, price, budget, noise * jnp.clip(STIR * self.exploration * doubt, 0.1, 1))
        # A block with no cost or no movement teaches nothing, and shows up here as a value that is not finite.
        old = old._replace(fits=choose(_finite(fits), fits, old.fits))
        response = planning.response(plant, plan)
        return old, old._replace(fits=fits, plan=plan, response=response, spread=spread, updates=old.updates + 1)


def _best_plan(plant: Plant, old: Learned, model: regression.Convex) -> tuple[planning.Plan, Array, Array]:
    mean, weights = forecast.significant_mean(old.moments), forecast.autoregression(old.moments)
    return planning.best_plan(plant, model, old.plan.gain, mean, weights)


def _spread(plant: Plant, price: Array, budget: Array, variance: Array) -> Array:
    """Probes e with E e'(price)e under `budget`, and with Be under `variance` in every direction.

    Inputs that nearly cancel may then be probed hard together. Only that shows what they cost, if costs are noisy.
    """
    # A root of the sum, since B'B would square away those very directions.
    rows = jnp.linalg.cholesky(price).T * safe_sqrt(plant.inputs * variance / budget), plant.B
    return safe_sqrt(variance) * jnp.linalg.inv(jnp.linalg.qr(jnp.concatenate(rows), mode="r"))


def _spread_by_input(plant: Plant, price: Array, budget: Array, noise: Array) -> Array:
    """The same, but each input is cut down alone, to move the state no more than the `noise` does."""
    spread = jnp.sqrt(budget / plant.inputs) * jnp.linalg.inv(jnp.linalg.cholesky(price)).T
    return spread * jnp.minimum(1, noise * _reach(plant) / safe_norm(spread, axis=1))[:, None]


def _reach(plant: Plant) -> Array:
    """How much of each input `[k]` moves the state by 1, or 0 if it does not move the state."""
    effect = safe_norm(plant.B, axis=0)
    return jnp.where(effect > 0, 1 / jnp.where(effect > 0, effect, 1), 0)


def _first_probes(plant: Plant) -> Array:
    """The probes `[k]` for each unit of noise while no price is known: no larger than K0's own reaction."""
    reaction = safe_norm(plant.K0, axis=1)
    return jnp.minimum(jnp.where(reaction > 0, reaction, 0.1 * _reach(plant)), _reach(plant))


def _finite(tree: object) -> Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
