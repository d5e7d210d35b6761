import jax
import numpy as np
import pytest
import scipy.linalg

from jbandit import InputError, Plant
from jbandit.problem import lqr
from jbandit.theory import certify

A, B = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]])


def norm(matrix):
    return np.linalg.norm(matrix, 2)


def uncontrolled(loop):
    return Plant(loop, np.ones(len(loop)), np.zeros(len(loop)))


def jordan(pole, size):
    return pole * np.eye(size) + np.eye(size, k=1)


def similar(matrix, seed=0):
    S = np.random.default_rng(seed).normal(size=matrix.shape)
    return S @ matrix @ np.linalg.inv(S)


def checked(plant, K=None, **options):
    """A certificate, held to the definition and to its consequence for powers of the loop."""
    c = certify(plant, K, **options)
    K = plant.K0 if K is None else np.atleast_2d(K)
    loop, inverse = plant.A - plant.B @ K, np.linalg.inv(c.Q)
    assert c.kappa >= 1 and 0 < c.gamma <= 0.99
    assert norm(c.Q @ c.L @ inverse - loop) <= 1e-9 * max(1, norm(loop))
    assert norm(c.L) <= 1 - c.gamma + 1e-15
    assert max(norm(K), norm(c.Q), norm(inverse)) <= c.kappa * (1 + 1e-9)
    assert not c.diagonal or np.array_equal(c.L, np.diag(np.diag(c.L)))
    for i in (1, 2, 5, 20):
        assert norm(np.linalg.matrix_power(loop, i)) <= c.kappa**2 * (1 - c.gamma) ** i * (1 + 1e-9) + 1e-13
    return c


@pytest.mark.parametrize("seed", range(12))
def test_random_loops_get_the_best_gamma_and_a_scaled_kappa(seed):
    rng = np.random.default_rng(seed)
    d, k = rng.integers(1, 9), rng.integers(1, 4)
    plant = Plant(rng.normal(size=(d, d)) / np.sqrt(d), rng.normal(size=(d, k)))
    poles, vectors = np.linalg.eig(plant.closed_loop())
    c, general = checked(plant), checked(plant, diagonal=False)
    assert c.diagonal
    assert c.gamma == pytest.approx(min(1 - np.abs(poles).max(), 0.99), abs=1e-10)
    assert np.linalg.cond(c.Q) <= np.linalg.cond(vectors) * (1 + 1e-3)
    assert general.kappa**3 / general.gamma**2 <= c.kappa**3 / c.gamma**2


def test_scaling_is_as_good_as_a_grid_search():
    vectors = np.array([[4, -4, 2], [0, 0, -1], [3, -2, 1]])
    c = checked(uncontrolled(vectors @ np.diag([0.2, 0.5, 0.7]) @ np.linalg.inv(vectors)))
    scales = np.stack(np.meshgrid([1.0], *[np.geomspace(1e-2, 1e2, 101)] * 2), -1).reshape(-1, 1, 3)
    best = np.linalg.cond(vectors * scales).min()
    assert c.kappa**2 == pytest.approx(best, rel=0.01)
    assert best < 0.9 * np.linalg.cond(vectors / np.linalg.norm(vectors, axis=0))


def test_closed_forms():
    assert checked(Plant(0.9, 1, 0.1))[:2] == pytest.approx((1, 0.2))
    assert checked(Plant(3.5, 1, 3))[:2] == pytest.approx((3, 0.5))
    assert checked(uncontrolled(0.8 * np.array([[0.6, -0.8], [0.8, 0.6]])))[:2] == pytest.approx((1, 0.2))


@pytest.mark.parametrize("size", [1, 1e3, 1e6, 1e9])
def test_badly_scaled_distinct_poles_are_diagonal(size):
    c = checked(uncontrolled(np.array([[0.5, size], [0, 0.2]])))
    # Two unit vectors at an angle have the condition number cot(angle / 2), and no scaling does better.
    assert c.diagonal
    assert c.kappa**2 == pytest.approx(1 / np.tan(np.arctan(0.3 / size) / 2), rel=1e-6)


@pytest.mark.parametrize("poles", [[0.5, 0.5, 0.5], [0.5, 0.5, -0.3, -0.3, 0], [0.5, 0.5 + 1e-8, 0.1], [0, 0, 0.4]])
def test_repeated_poles_with_whole_eigenspaces_are_diagonal(poles):
    for seed in range(5):
        c = checked(uncontrolled(similar(np.diag(poles), seed)))
        assert c.diagonal and c.kappa < 30


DEFECTIVE = {
    "nilpotent": Plant([[0, 1], [0, 0]], [0, 1]),
    "badly scaled nilpotent": Plant([[0, 1e6], [0, 0]], [0, 1]),
    "deadbeat": Plant(A, B, [1, 2]),
    "double pole": Plant(A, B, [0.25, 1]),
    "slow chain": uncontrolled(jordan(0.99, 4)),
    "beside other poles": uncontrolled(similar(scipy.linalg.block_diag(jordan(0.5, 2), 0.5, 0.9))),
    **{f"hidden chain of {n}": uncontrolled(similar(jordan(0.5, n), n)) for n in (2, 3, 4, 8)},
}


@pytest.mark.parametrize("name", DEFECTIVE)
def test_defective_loops_get_a_general_certificate(name):
    assert not checked(DEFECTIVE[name]).diagonal
    with pytest.raises(InputError, match="no diagonal certificate"):
        certify(DEFECTIVE[name], diagonal=True)


@pytest.mark.parametrize("size", [1, 1e6])
def test_a_nilpotent_loop_is_certified_near_its_lower_limit(size):
    c = checked(uncontrolled(np.array([[0, size], [0, 0]])))
    assert 1 - 1e-12 <= c.kappa**2 * (1 - c.gamma) / size < 1.1


def test_gamma_is_capped_for_a_zero_loop():
    c = checked(Plant(np.eye(2), np.eye(2), np.eye(2)))
    assert (c.kappa, c.gamma, c.diagonal) == (1, 0.99, True)


def test_another_gain_is_certified_and_checked():
    plant = Plant(A, B, lqr(A, B, 1, 100))
    assert checked(plant, lqr(A, B)).gamma == pytest.approx(1 - 0.422082, abs=1e-6)
    with pytest.raises(InputError, match="sign convention"):
        certify(plant, -lqr(A, B))
    with pytest.raises(InputError, match="shape"):
        certify(plant, np.eye(2))
    with pytest.raises(InputError, match="traced"):
        jax.jit(certify)(plant)
