"""When to plan again. Fitting and planning take nearly all the time, and are skipped while nothing has changed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jbandit.controllers.fitted.forecast import Moments
from jbandit.controllers.fitted.regression import with_ones
from jbandit.numerics.lanes import add_up, dot, scaled, stored, total
from jbandit.numerics.pytree import exportable

EXACT = 1e-3  # the share of the cost that the fit may miss
SETTLED = 1e-4  # and that the last change of plan may have been worth


@exportable
class Rest(NamedTuple):
    until: Array  # the block in which to plan again whatever happens
    moments: Moments  # those that were planned for


def is_undisturbed(rest: Rest, blocks: Array, form: Array, moments: Moments, v: Array, cost: Array) -> Array:
    """Whether `form` still predicts the costs, and chance explains the change in the disturbance's moments.

    The samples are `v [N, d + k, ...]` and `cost [N, ...]`, for any batch of seeds.
    """
    z = stored(with_ones(v.swapaxes(0, 1)))
    rows = stored(add_up(form[:, j, None] * z[j][None] for j in range(len(z))))
    missed = total(stored(jnp.abs(cost - dot(rows, z))))
    variance, chance = rest.moments.covariances[:, 0], 4 / jnp.sqrt(jnp.maximum(rest.moments.rounds, 1))
    same_mean = jnp.abs(moments.mean - rest.moments.mean) <= scaled(chance, jnp.sqrt(variance))
    same_covariances = jnp.abs(moments.covariances - rest.moments.covariances) <= scaled(chance, variance)[:, None]
    return (
        (blocks < rest.until)
        & (missed < EXACT * total(jnp.abs(cost)))
        & same_mean.all(0)
        & same_covariances.all((0, 1))
    )


def after_planning(blocks: Array, moments: Moments, change: Array, may_rest: Array) -> Rest:
    """`change` is what the new plan is worth over the old, and what its probes cost, as a share of the cost."""
    return Rest(jnp.where(may_rest & (change < SETTLED), 4 * blocks, 0), moments)
