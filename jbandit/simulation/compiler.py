"""The compiler options of studies and pilots."""

import functools
from collections.abc import Callable
from typing import Any

import jax


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with this project's compiler options. The result cannot be called under another transformation."""
    return jax.jit(function, compiler_options=_options())


@functools.cache
def _options() -> dict[str, Any]:
    """XLA prefers 256-bit vectors by default. Options come and go between releases, so each is tried first."""
    if jax.default_backend() != "cpu":
        return {}
    wanted: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if jax.__version_info__ < (0, 11):
        # The first pass drops the barriers of `stored` before they can act. The second fails on those that stay.
        wanted["xla_disable_hlo_passes"] = "cse_barrier_expander,small-while-loop-hoisting"
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
