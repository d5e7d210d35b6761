"""Algorithm 3: bandit convex optimisation without memory, from one-point gradient estimates."""

import math
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jbandit.bco.domains import Domain
from jbandit.numerics.lanes import pad_rank
from jbandit.numerics.pytree import Numeric, pytree
from jbandit.numerics.streams import Stream


class Learner(Protocol):
    """A base learner. It is a pytree, and its methods are pure."""

    def init(self, key: Array) -> Any:
        """The first state."""

    def point(self, state: Any) -> Array:
        """What to play."""
        ...

    def update(self, state: Any, loss: Array) -> Any:
        """The state after seeing the loss of `point(state)`."""


class LearnerState(NamedTuple):
    centre: Array  # [*shape, ...]
    offset: Array  # [*shape, ...], P^(-1/2) times a uniform direction
    count: Array  # [...], one more than the updates made  # type: ignore[assignment]
    stream: Stream


@pytree
class OnePoint:
    """Algorithm 3, with P_t = preconditioner + curvature * step_size * t / 2 * I.

    It plays centre + P_t^(-1/2) U for a uniform unit vector U, and moves the centre by
    -step_size * dimension * loss * P_t^(-1/2) U, projected onto the domain in the P_t-norm.
    """

    domain: Domain
    step_size: Numeric
    preconditioner: Numeric
    curvature: Numeric = 0.0

    def init(self, key: Array) -> LearnerState:
        stream = Stream.of_key(key)
        centre = jnp.zeros(self.domain.shape + stream.high.shape, jnp.asarray(self.step_size).dtype)
        return self._explore_from(centre, jnp.ones(stream.high.shape, jnp.int32), stream)

    def point(self, state: LearnerState) -> Array:
        return state.centre + state.offset

    def update(self, state: LearnerState, loss: Array) -> LearnerState:
        """Step against the one-point gradient estimate, project, and draw a new direction."""
        scale = self.step_size * math.prod(self.domain.shape) * loss
        centre = self.domain.project(state.centre - jnp.broadcast_to(scale, state.offset.shape) * state.offset)
        return self._explore_from(centre, state.count + 1, state.stream)

    def _explore_from(self, centre: Array, count: Array, stream: Stream) -> LearnerState:
        direction = stream.sphere(count, math.prod(self.domain.shape), centre.dtype).reshape(centre.shape)
        growth = self.curvature * self.step_size * count.astype(centre.dtype) / 2
        growth = lax.expand_dims(growth, range(len(self.domain.shape)))
        radii = lax.rsqrt(pad_rank(self.preconditioner, centre.ndim) + growth)
        return LearnerState(centre, radii * direction, count, stream)
