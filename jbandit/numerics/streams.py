"""Counter-based random draws: each value is a function of (seed, purpose, step, index) and of nothing else.

The generator is Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), which `jax.random` also uses.
It is written out here because `jax.random` discards half of each hash, runs it as a slow loop on CPUs, and may change
its values between releases. A float64 draw refines the float32 draw, so both types see the same noise to rounding.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jbandit.numerics.lanes import one_kernel, total
from jbandit.numerics.pytree import Numeric

GENERATOR = "threefry2x32-20, counter (step, index), layout 1"

# The second key word of each seed's streams. Changing one changes every published number.
DISTURBANCES, COSTS, CONTROLLER = 0, 1, 2

# Studies report seeds below this. Tuning and comparator fits draw from those above, so they never overlap.
REPORTED_SEEDS = 2**31
PILOT_SEED = REPORTED_SEEDS
FITTING_SEED = REPORTED_SEEDS + 2**30

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_CHILDREN = np.uint32(2**32 - 1)  # a step that no round reaches
_LOW_BITS = np.uint32(2**31)  # added to the index for the bits that only float64 needs


def threefry(key0: Array, key1: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Hash the counter (a, b) under a key. All are uint32 arrays of one shape."""
    keys = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    a, b = a + key0, b + key1
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits))) ^ a
        a, b = a + keys[(group + 1) % 3], b + keys[(group + 2) % 3] + np.uint32(group + 1)
    return a, b


class Stream(NamedTuple):
    """A key's two words, each `[...]`. A `step` must broadcast against them, and draws are `[size, ...]`."""

    high: Array
    low: Array

    @staticmethod
    def of_seed(seed: Numeric, purpose: int) -> "Stream":
        word = jnp.asarray(seed).astype(jnp.uint32)
        return Stream(word, jnp.full_like(word, purpose))

    @staticmethod
    def of_key(key: Array) -> "Stream":
        words = jax.random.key_data(key)
        return Stream(words[..., 0], words[..., -1])

    def key(self) -> Array:
        """The same words as a JAX key, for users' code."""
        return jax.random.wrap_key_data(jnp.stack(self, axis=-1), impl="threefry2x32")

    def words(self, step: Numeric, index: Numeric = 0) -> tuple[Array, Array]:
        """Two independent uint32 arrays `[...]`."""
        first, second = one_kernel(threefry, *self, _word(step), _word(index))
        return first, second

    def at(self, step: Numeric) -> "Stream":
        """A stream of its own for one step."""
        return Stream(*self.words(step))

    def child(self, number: int) -> "Stream":
        """An independent stream."""
        return Stream(*self.words(_CHILDREN, number))

    def uniform(self, step: Numeric, size: int, dtype: Any) -> Array:
        """Independent and uniform on [-1, 1]."""
        return self._pairs(step, size, dtype, lambda a, b: (2 * a - 1, 2 * b - 1))

    def signs(self, step: Numeric, size: int, dtype: Any) -> Array:
        """Independent signs. They use the float32 draw in either type, so that the types agree."""
        return jnp.where(self.uniform(step, size, jnp.float32) < 0, -1, 1).astype(dtype)

    def normal(self, step: Numeric, size: int, dtype: Any) -> Array:
        """Independent standard normals."""
        return self._pairs(step, size, dtype, _box_muller)

    def sphere(self, step: Numeric, size: int, dtype: Any) -> Array:
        """Uniform on the unit sphere."""
        if size == 1:
            return self.signs(step, 1, dtype)
        normal = self.normal(step, size, dtype)
        return normal * lax.rsqrt(total(normal * normal))[None]

    def _pairs(self, step: Numeric, size: int, dtype: Any, transform: Any) -> Array:
        """Entries j and j + ceil(size / 2) are `transform` of the two uniforms that one hash gives."""

        def draw(high: Array, low: Array, step: Array, index: Array) -> Any:
            coarse = threefry(high, low, step, index)
            wide = jnp.dtype(dtype) == jnp.float64
            fine = (
                [(w.astype(dtype) + 0.5) / 2.0**32 for w in threefry(high, low, step, index + _LOW_BITS)]
                if wide
                else []
            )
            return transform(*((w.astype(dtype) + (fine[i] if wide else 0.5)) / 2.0**32 for i, w in enumerate(coarse)))

        batch = jnp.broadcast_shapes(self.high.shape, jnp.shape(step))
        index = lax.broadcasted_iota(jnp.uint32, ((size + 1) // 2, *batch), 0)
        return jnp.concatenate(one_kernel(draw, *self, _word(step), index))[:size]


def _word(value: Numeric) -> Array:
    return jnp.asarray(value).astype(jnp.uint32)


def _box_muller(a: Array, b: Array) -> tuple[Array, Array]:
    """Two normals from two uniforms on (0, 1]."""
    radius = jnp.sqrt(-2 * jnp.log(jnp.minimum(a, 1 - float(jnp.finfo(a.dtype).epsneg))))
    # XLA's sine does not vectorise on CPUs. On half the angle, the Taylor series reach rounding error quickly.
    half = math.pi * (b - 0.5)
    terms = 7 if a.dtype == jnp.float32 else 12
    sine, cosine = half * _taylor(half * half, terms, 1), _taylor(half * half, terms, 0)
    return radius * (cosine - sine) * (cosine + sine), radius * 2 * sine * cosine


def _taylor(square: Array, terms: int, odd: int) -> Array:
    """The series of cos(x), or of sin(x) / x if `odd`, in `square` = x^2."""
    value = jnp.zeros_like(square)
    for n in reversed(range(terms)):
        value = value * square + (-1) ** n / math.factorial(2 * n + odd)
    return value
