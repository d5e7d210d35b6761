"""The plant behind a sensor and its observer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import matvec, stored
from jbandit.numerics.sharding import varying_like
from jbandit.numerics.streams import SENSOR, Stream
from jbandit.numerics.subclasses import behaves_as_built
from jbandit.problem.adaptive import answered
from jbandit.problem.plant import Plant
from jbandit.problem.problem import Problem
from jbandit.problem.sensor import about_outputs
from jbandit.problem.signals import Constant
from jbandit.simulation.world import Lanes, Round


class Sensed(NamedTuple):
    x: Array  # [d, lanes]
    estimate: Array  # [d, lanes], which has taken in y
    y: Array  # [p, lanes]


class SensedLanes(Lanes):
    """A round ends with the next reading, so it draws w_t and v_{t+1}. A `model` serves the observer too."""

    def __init__(self, problem: Problem, seeds: Array, model: Plant | None = None) -> None:
        super().__init__(problem, seeds, model)
        sensor: Any = problem.sensor
        self.C, self.sensor_stream = sensor.C, Stream.of_seed(seeds, SENSOR)
        self.sensor_noise = Constant(0.0) if sensor.noise is None else sensor.noise
        self.L = problem.observer.L if model is None else problem.observer.gain_for(model.A, sensor.C)

    def start(self, x0: Array | None = None) -> tuple[Sensed, Any]:
        (x, of_w), first, dtype = super().start(x0), jnp.ones(1, jnp.int32), self.plant.dtype
        of_v = varying_like(
            self.sensor_noise.start(len(self.C), self.count, dtype), self.sensor_noise, self.sensor_stream
        )
        of_v, v = self._draw_v(of_v, first, None)
        y = matvec(self.C, x) + self._whole_v(v[:, 0], first[0], x, jnp.zeros((self.plant.inputs, self.count), dtype))
        return Sensed(x, matvec(self.L, y), y), (of_w, of_v)

    def seen(self, x: Sensed) -> Array:
        return x.estimate

    def shown(self, x: Sensed) -> dict[str, Array]:
        return x._asdict()

    def draw(self, memory: Any, t: Array, last: Array | None = None) -> tuple[Any, Any]:
        of_w, w = super().draw(memory[0], t, last)
        of_v, v = self._draw_v(memory[1], t + 1, None if last is None else last + 1)
        return (of_w, of_v), (w, v)

    def play(self, t: Array, x: Sensed, u: Array, drawn: Any) -> Round:
        after, w, _, c = super().play(t, x.x, u, drawn[0])
        v, model = self._whole_v(drawn[1], t + 1, after, u), self.plant if self.model is None else self.model
        if self.model is None and behaves_as_built(self.plant):
            missed = matvec(self.plant.A, x.x - x.estimate) + w  # the same, without cancellation
        else:
            missed = after - model.advance(x.estimate, u, jnp.zeros_like(w))
        told = stored(self._correction(missed, v))
        return Round(Sensed(after, model.advance(x.estimate, u, told), matvec(self.C, after) + v), w, told, c)

    def reduce(self, x: Sensed, w: Array, v: Array) -> tuple[Array, Array]:
        """A block's corrections `[d, n, lanes]` and errors `[d, n + 1, lanes]`, which no action moves."""
        A, (w, v) = self.plant.A, stored((w, v))
        loop, pushes = A - self.L @ self.C @ A, stored(w - self._correction(w, v))

        def step(error: Array, push: Array) -> tuple[Array, Array]:
            return stored(matvec(loop, error) + push), error

        end, errors = lax.scan(step, x.x - x.estimate, pushes.swapaxes(0, 1), unroll=2)
        errors = errors.swapaxes(0, 1)
        return stored((self._correction(matvec(A, errors) + w, v), jnp.concatenate([errors, end[:, None]], axis=1)))

    def _correction(self, missed: Array, v: Array) -> Array:
        """L (y - Cp), where the prediction p has `missed` the state by so much."""
        return matvec(self.L, matvec(self.C, missed) + v)

    def _draw_v(self, memory: Any, t: Array, last: Array | None) -> tuple[Any, Array]:
        with about_outputs():
            return self._draw(self.sensor_noise, self.sensor_stream, len(self.C), memory, t, last)

    def _whole_v(self, drawn: Array, t: Array, x: Array, u: Array) -> Array:
        with about_outputs():
            return answered(self.sensor_noise, drawn, t, x, u, self.sensor_stream)


def lanes_of(problem: Problem, seeds: Array, model: Plant | None = None) -> Lanes:
    return (Lanes if problem.sensor is None else SensedLanes)(problem, seeds, model)
