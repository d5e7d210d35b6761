import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from paper_algorithms import clip_by_svd

from jbandit import InputError, bco


def distance(t, window, targets):
    return ((window.mean(0) - targets[t - 1]) ** 2).sum()


def residual(t, window, rows):
    return jnp.abs(rows[t - 1, 1:] @ window[0] - rows[t - 1, 0])


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-11)])
@pytest.mark.parametrize("radius", [0.5, 9.0])
def test_the_best_point_for_squared_distances_is_the_clipped_mean(radius, dtype, tolerance):
    targets = np.random.default_rng(1).normal(size=(700, 1, 2, 3)) + np.array([[1, 0, 2], [0.3, 0.5, 0]])
    with jax.enable_x64(dtype == "float64"):
        best = bco.best_fixed_point(bco.Adversary(distance, 4, targets), bco.SpectralBalls([radius], 2, 3), 600)
    point = clip_by_svd(targets[3:600, 0].mean(0), radius)
    assert best.converged and best.loss == pytest.approx(((targets[3:600] - point) ** 2).sum(), rel=tolerance)
    np.testing.assert_allclose(best.point[0], point, atol=10 * np.sqrt(tolerance))


@pytest.mark.parametrize(("size", "dtype"), [(1, "float64"), (5, "float64"), (5, "float32")])
def test_the_best_point_for_absolute_errors_solves_a_linear_programme(size, dtype):
    rng = np.random.default_rng(size)
    X = rng.normal(size=(41, size))
    y, eye = X @ np.linspace(0.2, 2, size) + rng.normal(size=41), np.eye(41)
    exact = scipy.optimize.linprog(
        [0] * size + [1] * 41,
        np.block([[X, -eye], [-X, -eye]]),
        np.r_[y, -y],
        bounds=[(-1, 1)] * size + [(0, None)] * 41,
    ).fun
    with jax.enable_x64(dtype == "float64"):
        arguments = (bco.Adversary(residual, 1, np.c_[y, X]), bco.Box(-np.ones(size), 1), 41)
        best, early = bco.best_fixed_point(*arguments), bco.best_fixed_point(*arguments, steps=2)
    assert best.converged and best.loss == pytest.approx(exact, rel=1e-10 if dtype == "float64" else 2e-5)
    assert not early.converged and early.loss - early.gap <= exact < early.loss


def test_a_norm_whose_minimum_is_the_start():
    best = bco.best_fixed_point(bco.Adversary(lambda t, window: jnp.linalg.norm(window[0]), 1), bco.Ball(1, 2), 10)
    assert best.converged and best.loss == 0


def test_a_loss_that_is_not_finite_is_refused():
    with pytest.raises(InputError, match="not finite"):
        bco.best_fixed_point(bco.Adversary(lambda t, window: jnp.log(window[0, 0]), 1), bco.Ball(1, 1), 10)


def test_policy_regret_is_exact_without_learning_and_below_the_bound_with_it():
    H, T, target, seeds = 2, 20_000, np.array([0.3, -0.4]), np.arange(64)
    adversary = bco.Adversary(lambda t, window: ((window - target) ** 2).sum() / H, H)

    def regret(learner):
        result = bco.policy_regret(adversary, bco.Reduction(learner, bco.RandomSchedule(H)), seeds, T)
        assert result.best.converged and not result.diverged.any()
        return result.regret

    still = regret(bco.OnePoint(bco.Ball(1, 2), 0, 4))
    assert abs(still.mean() - (T - 1) * (0.25 + 1 / 4)) < 4 * still.std() / 8
    learner = bco.OnePoint(bco.Ball(1, 2), 0.02, 4, curvature=2)
    # Points lie within 1.5 of zero, and so within 2 of the target.
    base = bco.base_bound(learner, T // H, feedback_bound=4, smoothness=2)
    bound, learning = bco.reduction_bound(base, T, H, lipschitz=4 / H, smoothness=2 / H), regret(learner)
    assert 0 < learning.mean() < min(bound, still.mean() / 10)
    with pytest.raises(InputError, match="shape"):
        bco.policy_regret(adversary, bco.Reduction(learner, bco.RandomSchedule(H)), seeds, T, domain=bco.Ball(1, 1))


def test_the_bounds_by_hand():
    # P_t = diag(3 + t, 8 + t), on a box with sides 1 and 2. d = 2, eta = 1/2 and C = 3.
    learner, spreads = bco.OnePoint(bco.Box(0, [1, 2]), 0.5, [3, 8], curvature=4), np.array([4, 5, 6]) ** -0.5
    shared = (4 + 9 * 4) / 0.5 + 0.5 * 4 * 9 * 2 / 2 + 2 * 0.1 * 2 * np.sqrt(5 + 10 * 4)

    def base(**constants):
        return bco.base_bound(learner, 2, feedback_bound=3, epsilon=0.1, **constants)

    assert base(lipschitz=7).regret == pytest.approx(shared + 14 * (1 / 2 + 5**-0.5))
    assert base(smoothness=7).regret == base(smoothness=7, lipschitz=7).regret == pytest.approx(shared + 7 * 0.45)
    np.testing.assert_allclose(base(lipschitz=7)[1:], [3 * spreads, spreads])
    given = bco.BaseBound(10, [3, 2, 1], [6, 5, 4])
    assert bco.reduction_bound(given, 9, 4, lipschitz=2) == 120 + 8 * 2 * (5 + 22)
    assert bco.reduction_bound(given, 9, 4, lipschitz=2, smoothness=3) == 120 + 8 * (2 * 6 + 3 * 14 + 18 * 77)
    with pytest.raises(InputError, match="= 25 updates"):
        bco.reduction_bound(given, 100, 4, lipschitz=2)
    with pytest.raises(InputError, match="lipschitz or smoothness"):
        base()


@pytest.mark.parametrize(
    ("domain", "P", "square"),
    [
        (bco.Ball(3, 2), [[2, 1], [1, 2]], 3 * 36),
        (bco.Ball(3, 2), 5, 5 * 36),
        (bco.SpectralBalls([1, 2], 2, 3), [5, 7], 5 * 4 * 2 + 7 * 16 * 2),
    ],
)
def test_diameters_in_the_p_norm(domain, P, square):
    assert bco.base_bound(bco.OnePoint(domain, 1, P), 1, feedback_bound=0, lipschitz=0).regret == pytest.approx(square)
