"""The discrete Lyapunov equation, by doubling."""

from jax import Array, lax

from jbandit.numerics.sharding import varying_like


def summed(loop: Array, stage: Array, doublings: int) -> tuple[Array, Array]:
    """The sum of (loop^t)' stage loop^t over 2^`doublings` rounds, and the power of the loop that it stops at."""

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        P, power = carry
        return P + power.T @ P @ power, power @ power

    return lax.fori_loop(0, doublings, double, varying_like((stage, loop), stage, loop))
