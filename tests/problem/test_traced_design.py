"""`lqr` and `discretise` on traced matrices, against SciPy's answers on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jbandit import Plant
from jbandit.problem import discretise, lqr
from jbandit.problem.catalogue import matrices

pytestmark = pytest.mark.usefixtures("unoptimised")

A, B = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]])


def test_the_gradient_in_the_price_of_the_input():
    assert jax.grad(lambda r: lqr(A, B, 1.0, r).sum())(1.0) == pytest.approx(-0.2911, abs=1e-4)


def test_two_derivatives_in_every_matrix_match_differences():
    system = (*matrices("boeing-747"), np.diag([1.0, 2, 0, 4]) + 0.1, np.array([1.0, 3]))
    draw = np.random.default_rng(0)
    moves = [0.01 * draw.normal(size=matrix.shape) for matrix in system]
    moves[2] = moves[2] + moves[2].T

    def gain(h):
        return lqr(*(matrix + h * move for matrix, move in zip(system, moves, strict=True))).sum()

    with jax.enable_x64():
        (value, slope), (_, bend) = jax.jit(lambda h: jax.jvp(jax.value_and_grad(gain), (h,), (1.0,)))(0.0)
    low, middle, high = map(gain, (-1e-3, 0, 1e-3))
    expected = middle, (high - low) / 2e-3, (high - 2 * middle + low) / 1e-6
    np.testing.assert_allclose([value, slope, bend], expected, rtol=1e-4)


def test_singular_weights_are_solved_and_no_answer_is_nan():
    # a, b, q, r. The last four have no stabilising solution, or no minimum.
    cases = np.array(
        [
            [2, 1, 0, 1],
            [2, 1, 1, 0],
            [0.5, 1, 0, 1],
            [1, 1, 1e-4, 1],
            [1, 1, 0, 1],
            [2, 0, 1, 1],
            [1, 0, 1, 1],
            [0.5, 1, 1, -100],
        ]
    )
    found = jax.vmap(lqr)(*cases.T).ravel()
    np.testing.assert_allclose(found, [1.5, 2, 0, lqr(1, 1, 1e-4, 1).item(), *[np.nan] * 4], rtol=1e-4, atol=1e-7)


def test_the_default_K0_of_a_traced_plant():
    quadrotor = matrices("quadrotor")
    np.testing.assert_allclose(jax.jit(lambda A, B: Plant(A, B).K0)(*quadrotor), lqr(*quadrotor), atol=1e-4)


def test_discretising_under_jit_vmap_and_grad():
    steps = jnp.array([0.1, 2.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda dt: discretise(-1, 1, dt)[1].sum())))(steps)
    np.testing.assert_allclose(slopes, np.exp(-steps), rtol=1e-5)
    for traced, plain in zip(jax.jit(discretise)(A, B, 0.1), discretise(A, B, 0.1), strict=True):
        np.testing.assert_allclose(traced, plain, rtol=1e-5)
        assert plain.dtype == np.float64


def test_discretising_keeps_small_entries_beside_large_ones():
    A, B = np.array([[-1, 1e7], [0, -30.0]]), np.array([[0], [1e9]])
    for traced, plain in zip(jax.jit(discretise)(A, B, 0.1), discretise(A, B, 0.1), strict=True):
        np.testing.assert_allclose(traced, plain, rtol=2e-5)
