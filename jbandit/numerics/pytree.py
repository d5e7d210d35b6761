"""Frozen dataclasses that are pytrees and still check what they are built from."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

# A number, nested lists, a NumPy array, a JAX array or a tracer.
Numeric = Any


def static(**options: Any) -> Any:
    """A field that is no leaf: changing it compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    Unlike `jax.tree_util.register_dataclass`, unflattening skips `__post_init__`. JAX rebuilds trees around
    batched arrays and placeholders, which no check of shapes or values could accept.
    """
    return register(dataclasses.dataclass(frozen=True, eq=False)(cls))


def register(cls: type[T]) -> type[T]:
    """Make a pytree of a class that is a dataclass already."""
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(constants: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        assign(node, **dict(zip(fixed + leaves, (*constants, *children), strict=True)))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assign(node: object, **values: Any) -> None:
    """Set fields of a frozen dataclass, from its `__post_init__`."""
    vars(node).update(values)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is abstract, so that its value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cast(tree: T, dtype: Any) -> T:
    """Give every floating leaf one type. Host values stay on the host, and weak types become strong."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        array = np.asarray(leaf)
        if array.dtype.kind == "f":
            return array.astype(dtype)
        return array.astype(np.int32) if array.dtype == np.int64 else array

    return jax.tree.map(convert, tree)


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two trees whose leaves end in the axes of `condition`."""
    return jax.tree.map(
        lambda a, b: a if a is b else jax.lax.select(jnp.broadcast_to(condition, jnp.shape(a)), a, b), if_true, if_false
    )
