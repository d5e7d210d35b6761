"""Algorithm 3: bandit convex optimisation without memory, from one-point gradient estimates."""

import math
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jbandit.bco.domains import Ball, Box, Domain, Product, SpectralBalls
from jbandit.bco.metric import Metric, check_preconditioner
from jbandit.errors import InputError
from jbandit.numerics import checks
from jbandit.numerics.derivatives import inverse_sqrt
from jbandit.numerics.lanes import pad_rank
from jbandit.numerics.pytree import Numeric, assign, exportable, is_traced, pytree
from jbandit.numerics.streams import Stream


class Learner(Protocol):
    """A base learner. It is a pytree, and its methods are pure functions for a single seed."""

    def init(self, key: Array) -> Any:
        """The first state."""

    def point(self, state: Any) -> Array:
        """What to play."""
        ...

    def update(self, state: Any, loss: Array) -> Any:
        """The state after seeing the loss of `point(state)`."""


@exportable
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
    The first centre is the point of the domain nearest to zero.

    Args:
        domain: Where the centre stays. The points played leave it by up to |P_t^(-1/2)|.
        step_size: The paper's eta.
        preconditioner: P_0. A number; a vector, with one number for each entry of the domain's first axis; or a
            positive semidefinite matrix over the flattened points. P_1 must be positive definite.
        curvature: The strong convexity of the losses, or 0.
    """

    domain: Domain
    step_size: Numeric
    preconditioner: Numeric
    curvature: Numeric = 0.0

    def __post_init__(self) -> None:
        if not all(hasattr(self.domain, name) for name in ("shape", "project")):
            raise InputError(f"domain is a {type(self.domain).__name__}. Use Ball, Box or SpectralBalls.")
        checked = {name: checks.nonnegative(name, getattr(self, name), 0) for name in ("step_size", "curvature")}
        grows = is_traced(checked) or checked["step_size"] * checked["curvature"] > 0
        checked["preconditioner"] = check_preconditioner(self.preconditioner, self.domain.shape, singular=grows)
        # Floating JAX arrays stay as they are, because they carry the type to compute in.
        assign(self, **{name: value for name, value in checked.items() if not _is_floating(getattr(self, name))})

    def init(self, key: Array) -> LearnerState:
        stream = Stream.of_key(key)
        centre = jnp.zeros(self.domain.shape + stream.high.shape, jnp.asarray(self.step_size).dtype)
        if not isinstance(self.domain, SpectralBalls):
            centre = self.domain.project(centre)
        return self._explore_from(centre, jnp.ones(stream.high.shape, jnp.int32), stream)

    def point(self, state: LearnerState) -> Array:
        return state.centre + state.offset

    def update(self, state: LearnerState, loss: Array) -> LearnerState:
        """Step against the one-point gradient estimate, project, and draw a new direction."""
        scale = self.step_size * math.prod(self.domain.shape) * loss
        moved = state.centre - jnp.broadcast_to(scale, state.offset.shape) * state.offset
        return self._explore_from(self._project(moved, state.count), state.count + 1, state.stream)

    def _project(self, point: Array, count: Array) -> Array:
        rank = jnp.ndim(self.preconditioner)
        if rank == 0 or (rank == 1 and isinstance(self.domain, Product)):
            return self.domain.project(point)
        return self._metric(count, point.dtype).project(self.domain, point)

    def _growth(self, count: Array, dtype: Any) -> Array:
        return self.curvature * self.step_size * count.astype(dtype) / 2

    def _metric(self, count: Array, dtype: Any) -> Metric:
        return Metric.of(jnp.asarray(self.preconditioner, dtype), self.domain.shape, self._growth(count, dtype))

    def _explore_from(self, centre: Array, count: Array, stream: Stream) -> LearnerState:
        direction = stream.sphere(count, math.prod(self.domain.shape), centre.dtype).reshape(centre.shape)
        if jnp.ndim(self.preconditioner) == 2:
            return LearnerState(centre, self._metric(count, centre.dtype).inverse_root(direction), count, stream)
        growth = lax.expand_dims(self._growth(count, centre.dtype), range(len(self.domain.shape)))
        radii = inverse_sqrt(pad_rank(self.preconditioner, centre.ndim) + growth)
        return LearnerState(centre, radii * direction, count, stream)


def takes_lanes(learner: Learner) -> bool:
    """Whether its methods accept trailing axes of seeds. Users' code, a subclass included, might mix those seeds."""
    return type(learner) is OnePoint and type(learner.domain) in (Ball, Box, SpectralBalls)


def _is_floating(value: Numeric) -> bool:
    return isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.floating)
