"""Under `jax.shard_map` a value's type says which mesh axes it varies over, and a loop's carry must keep its type."""

from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def varying_like(tree: T, *models: Any) -> T:
    """The same values, typed as varying over every axis that a leaf of `models` varies over."""
    axes = frozenset().union(*map(_axes, jax.tree.leaves(models)))
    if not axes:
        return tree
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(sorted(axes - _axes(leaf))), to="varying"), tree)


def _axes(leaf: Any) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying if isinstance(leaf, jax.core.Tracer) else frozenset()
