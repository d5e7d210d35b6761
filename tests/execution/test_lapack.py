"""Batched LAPACK calls deadlock jaxlib's thread pool when programs make them side by side."""

import contextlib

import jax
import jax.numpy as jnp
import pytest
from job_cases import NOISY

from jbandit import pytree, simulate
from jbandit.controllers import FittedCost, Linear
from jbandit.execution import tiles
from jbandit.execution.jobs import Job, run_jobs


@pytree
class Factorising(Linear):
    def act(self, plant, state, x):
        return jnp.linalg.qr(jnp.outer(x, x) + jnp.eye(2), mode="r")[0, :1] * 1e-9 - plant.K0 @ x


@pytest.mark.parametrize(("controller", "takes_turns"), [(Factorising(), True), (Linear(), False)])
def test_only_programs_with_batched_factorisations_take_turns(controller, takes_turns, monkeypatch):
    turns = []

    class Counted(contextlib.nullcontext):
        def __enter__(self):
            turns.append(1)

    monkeypatch.setattr(tiles, "_lapack_turns", Counted())
    run_jobs(NOISY, [Job(controller, 10, (10,))], range(7), "float32")
    assert bool(turns) == takes_turns


def test_fitted_cost_factorises_one_matrix_at_a_time():
    text = jax.jit(lambda seeds: simulate(NOISY, FittedCost(), seeds, 512).cost).lower(jnp.arange(4)).as_text()
    assert "@lapack_" in text and not tiles._BATCHED_LAPACK.search(text)
