"""What `simulate` returns. If `seed` was a vector, every array has a first axis of seeds."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jbandit.numerics.pytree import exportable, is_key, pytree, static
from jbandit.numerics.summation import Total


@exportable
class Rounds(NamedTuple):
    """Every round."""

    x: Array  # [T, d]
    u: Array  # [T, k]
    w: Array  # [T, d]
    c: Array  # [T]
    updated: Array  # [T], whether the learner updated at the end of the round
    M: Array | Any  # [T, H, k, d], the policy played, or None


@exportable
class SensedRounds(NamedTuple):
    """`Rounds` of a problem with a sensor. x and w are the true ones."""

    x: Array
    u: Array
    w: Array
    c: Array
    updated: Array
    M: Array | Any
    y: Array  # [T, p]
    estimate: Array  # [T, d], which the controller acted on


@exportable
class Final(NamedTuple):
    """Where a run stopped. `simulate(..., start=final)` carries on from it."""

    t: Array  # the next round
    x: Array  # [d], the next state
    controller: Any  # its state, as its own act, update and policy take it
    noise: Any  # what the disturbance remembers
    cost: Total
    updates: Array
    # Only with a sensor:
    y: Array | Any = None  # [p], the reading of x
    estimate: Array | Any = None  # [d]


class _Unpacked(NamedTuple):
    cost: Array  # J(T), or +inf where the run overflowed
    updates: Array
    diverged: Array
    rounds: Rounds | SensedRounds | Any  # None without `record`


@pytree
class _KeyWords:
    """A key as plain numbers, so that an outcome can be mapped with NumPy's functions whatever the controller holds."""

    words: Array
    impl: str = static()


class Outcome(_Unpacked):
    """A pytree. It unpacks as `cost, updates, diverged, rounds`, and also has `curve` and `final`."""

    curve: Array | Any = None  # [checkpoints], the cost so far. None without `checkpoints`
    _final: Any = None

    @property
    def final(self) -> Final:
        def is_words(node: Any) -> bool:
            return isinstance(node, _KeyWords)

        def key(node: Any) -> Any:
            return jax.random.wrap_key_data(node.words, impl=node.impl) if is_words(node) else node

        return jax.tree.map(key, self._final, is_leaf=is_words)

    def _replace(self, **changes: Any) -> "Outcome":  # type: ignore[override]
        return _built(None, (*_Unpacked(*self)._replace(**changes), self.curve, self._final))


def outcome_of(cost: Array, diverged: Array, rounds: Any, curve: Array | None, final: Final) -> Outcome:
    def words(leaf: Any) -> Any:
        return _KeyWords(jax.random.key_data(leaf), str(jax.random.key_impl(leaf))) if is_key(leaf) else leaf

    return _built(None, (cost, final.updates, diverged, rounds, curve, jax.tree.map(words, final)))


def _built(_: None, children: Any) -> Outcome:
    outcome = Outcome(*children[:4])
    outcome.curve, outcome._final = children[4:]
    return outcome


def _flattened(outcome: Outcome) -> tuple[list[tuple[Any, Any]], None]:
    names = map(jax.tree_util.GetAttrKey, (*Outcome._fields, "curve", "final"))
    return list(zip(names, (*outcome, outcome.curve, outcome._final), strict=True)), None


jax.tree_util.register_pytree_with_keys(Outcome, _flattened, _built)
jax.export.register_pytree_node_serialization(
    Outcome, serialized_name="jbandit.Outcome", serialize_auxdata=lambda _: b"", deserialize_auxdata=lambda _: None
)
