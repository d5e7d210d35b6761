"""The safeguard: plan for a share of the whole run's cost, and put a price on straying much further than K0 would.

The state's energy is whitened by its second moment under K0, which a shadow of the plant measures on the same
disturbances. So K0 has energy 1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jbandit.controllers.fitted.planning import DOUBLINGS
from jbandit.controllers.fitted.regression import Convex, values
from jbandit.numerics.lyapunov import summed
from jbandit.numerics.pytree import exportable
from jbandit.problem.plant import Plant

PAST = 0.3  # the share of the whole run's cost in what is planned for
PRICES = (1e-4, 1e-2, 1e2)  # the least, the first and the greatest, as shares of the cost
LENGTHENING = 0.5  # leashes added by each block in which the cost is seen to charge for the state
EVIDENCE = 10.0  # standard errors by which it must do so
AFTER_AMBUSH = 0.5  # the share of its first length that the leash is cut back to. It then also lengthens more slowly


@exportable
class Leash(NamedTuple):
    shadow: Array  # [d], the state under K0
    moment: Array  # [d, d], its second moment
    form: Array  # [n, n], the mean of the fits
    fits: Array  # how many that rests on
    doubt: Array  # of the last few
    price: Array
    stretch: Array  # how many times its first length the leash has now
    growth: Array  # what a block may add to that


def no_leash(states: int, inputs: int, dtype: Any) -> Leash:
    size = 1 + states + inputs
    shadow, moment, form, zero = (jnp.zeros(shape, dtype) for shape in ((states,), (states, states), (size, size), ()))
    return Leash(shadow, moment, form, zero, zero + 1, zero + PRICES[1], zero + 1, zero + LENGTHENING)


def follow(plant: Plant, leash: Leash, w: Array, blocks: Array) -> tuple[Leash, Array]:
    """Play K0 on the block `w [d, N]`. Also gives the second moment of its states in this block."""
    loop = plant.closed_loop()
    shadow, states = lax.scan(lambda f, w: ((loop * f).sum(1) + w, f), leash.shadow, w.T, unroll=4)
    now = states.T @ states / len(states)
    return leash._replace(shadow=shadow, moment=leash.moment + (now - leash.moment) / jnp.minimum(blocks, 50)), now


def blend(leash: Leash, form: Array, doubt: Array) -> tuple[Leash, Array]:
    """The form to plan for. Later fits weigh more in the mean, so that the first, poor ones fade.

    A fit whose doubt has jumped is left out: the probes were sized for the old doubt, so it can be wildly wrong.
    """
    trusted = (doubt < 2 * leash.doubt) | (leash.fits == 0)
    fits = jnp.minimum(leash.fits + trusted.astype(doubt.dtype), 10**5)
    mean = jnp.where(trusted, leash.form + (form - leash.form) * 2 / (fits + 1), leash.form)
    return leash._replace(form=mean, fits=fits, doubt=jnp.sqrt(leash.doubt * doubt)), (1 - PAST) * form + PAST * mean


class Tether(NamedTuple):
    """The leash as it stands for one block."""

    whiten: Array  # [d, d]: the energy of x is |whiten x|^2
    length: Array  # the energy allowed
    energy: Array  # that of the block
    white: Array  # [d, d], the covariance under K0 for unit white noise
    charged: Array  # whether the cost clearly depends on the state


def tether(
    plant: Plant, leash: Leash, length: Array, form: Array, doubt: Array, now: Array, x: Array, cost: Array
) -> Tether:
    d, size = plant.states, jnp.abs(cost).mean()
    white = summed(plant.closed_loop().T, jnp.eye(d, dtype=x.dtype), DOUBLINGS)[0]
    # A disturbance may leave some directions at rest, which the probes then move.
    whiten = _whitener(leash.moment + 0.02 * jnp.trace(leash.moment) / jnp.trace(white) * white)
    Q, slope, spread = form[1 : d + 1, 1 : d + 1], form[1 : d + 1, 0], x @ x.T / x.shape[1]
    charged = jnp.abs(((Q @ x + 2 * slope[:, None]) * x).sum(0)).mean() > EVIDENCE * doubt * size
    # A target is a reason to be far from zero. The ridge keeps the errors of the fit from passing for one.
    ridge = 3 * EVIDENCE * doubt * size * jnp.linalg.inv(spread + jnp.linalg.inv(whiten.T @ whiten))
    target = whiten @ jnp.linalg.solve(Q + ridge, slope)
    usual = jnp.maximum(jnp.trace(whiten @ now @ whiten.T), 1) + jnp.where(charged, target @ target, 0)
    return Tether(
        whiten / jnp.sqrt(usual),
        jnp.maximum(length * leash.stretch, 1),
        jnp.trace(whiten @ spread @ whiten.T) / usual,
        white,
        charged,
    )


def priced(model: Convex, leash: Leash, held: Tether, cost: Array) -> Convex:
    """`model`, plus the price on the energy."""
    rows = held.whiten * jnp.sqrt(leash.price * jnp.abs(cost).mean() / held.length)
    rows = jnp.pad(rows, ((0, 0), (0, model.factor.shape[1] - len(rows))))
    return Convex(jnp.concatenate([model.factor, rows]), model.slope)


def is_ambush(expected: Array, v: Array, cost: Array) -> Array:
    """Whether the block cost far more than the form `expected` said."""
    return jnp.abs(cost).mean() > 3 * jnp.abs(values(expected, jnp.concatenate([jnp.ones_like(v[:1]), v]))).mean()


def judge(plant: Plant, leash: Leash, held: Tether, gain: Array, ambushed: Array) -> tuple[Leash, Array]:
    """Move the price by the energy that was seen or that `gain` would have. Also says whether `gain` may be played."""
    whiten = _whitener(held.white)
    foreseen = jnp.trace(summed(plant.closed_loop(gain), whiten.T @ whiten, DOUBLINGS)[0])
    foreseen = jnp.where(jnp.isfinite(foreseen), foreseen, 1e30) / held.length
    strain = jnp.maximum(held.energy / held.length, foreseen)
    price = jnp.clip(leash.price * jnp.clip(strain, 0.7, 30), PRICES[0], PRICES[2])
    # It lengthens only while it holds the controller back, so that a quiet past stores up no licence.
    pulled = (price > 10 * PRICES[0]) & (strain > 0.7)
    shorter = jnp.minimum(leash.stretch, jnp.maximum(0.7 * leash.stretch, 1))
    stretch = jnp.where(held.charged, leash.stretch + jnp.where(pulled, leash.growth, 0), shorter)
    ambushed &= leash.fits > 2  # the first fits predict nothing well
    growth = jnp.clip(leash.growth * jnp.where(ambushed, 0.1, 1.002), 1e-3, LENGTHENING)
    return leash._replace(price=price, stretch=jnp.where(ambushed, AFTER_AMBUSH, stretch), growth=growth), foreseen < 2


def _whitener(moment: Array) -> Array:
    """The matrix under which vectors with this second moment have a mean square of 1."""
    eye = jnp.eye(len(moment), dtype=moment.dtype)
    return solve_triangular(jnp.linalg.cholesky(moment * (1 + 1e-5 * eye)), eye, lower=True) / len(moment) ** 0.5
