"""The discrete Lyapunov equation and the spectral radius, by doubling."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jbandit.numerics.lanes import matvec
from jbandit.numerics.sharding import varying_like


def summed(loop: Array, stage: Array, doublings: int) -> tuple[Array, Array]:
    """The sum of (loop^t)' stage loop^t over 2^`doublings` rounds, and the power of the loop that it stops at."""

    def run(unroll: int, first: tuple[Array, Array]) -> tuple[Array, Array]:
        def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            P, power = carry
            return P + matvec(matvec(power.T, P), power), matvec(power, power)

        return lax.fori_loop(0, doublings, double, first, unroll=unroll)

    # A library call costs far more than a small product that is written out, and on a GPU several steps of those fuse.
    return lax.platform_dependent(
        varying_like((stage, loop), stage, loop),
        cpu=functools.partial(run, 1),
        default=functools.partial(run, 4),
    )


def radius_of(loop: Array) -> Array:
    """The spectral radius, as the root of the norm of a high power. GPUs have no general solver for eigenvalues."""

    def square(carry: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        power, logarithm = carry
        norm = jnp.maximum(jnp.abs(power).max(), jnp.finfo(loop.dtype).tiny)
        return (matvec(power / norm, power / norm), logarithm + weight * jnp.log(norm)), None

    first = varying_like((loop, jnp.zeros((), loop.dtype)), loop)
    return jnp.exp(lax.scan(square, first, 0.5 ** jnp.arange(24, dtype=loop.dtype))[0][1])
