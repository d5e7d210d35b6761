import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jbandit import InputError, Plant, Problem, simulate
from jbandit.controllers.linear import Linear
from jbandit.numerics.streams import FITTING_SEED
from jbandit.problem import (
    L1,
    Autoregressive,
    Constant,
    CustomCost,
    Gaussian,
    Huber,
    Quadratic,
    Sinusoid,
    Trace,
    TraceWeights,
    Uniform,
    lqr,
)
from jbandit.problem.catalogue import named_plant
from jbandit.regret import best_dap, best_linear, search
from jbandit.regret.recurrence import Recurrence
from jbandit.regret.sample import draw

DI, SCALAR = named_plant("double-integrator"), named_plant("scalar")
T = 300
ROUNDS = np.arange(1, T + 1)[:, None]
WAVE = np.sin(2 * np.pi * ROUNDS / 40) * np.ones(2)


def play_gains(plant, gains, w, cost):
    """The total cost of each of `gains [n, k, d]`, or inf if it does not stabilise."""
    stable = np.abs(np.linalg.eigvals(plant.A - plant.B @ gains)).max(1) < 1
    gains = np.where(stable[:, None, None], gains, plant.K0)
    x, total = np.zeros((len(gains), plant.states)), 0
    for t, push in enumerate(w):
        u = -np.einsum("nkd,nd->nk", gains, x)
        total, x = total + cost(t, x, u), x @ plant.A.T + u @ plant.B.T + push
    return np.where(stable, total, np.inf)


def brute_force(plant, w, cost):
    """The least cost on a grid over every stabilising gain of a small plant, zoomed in on its best point."""
    axes = np.meshgrid(*[np.linspace(-1, 1, 41)] * plant.states)
    grid, centre = np.stack(axes, -1).reshape(-1, 1, plant.states), 2.0
    for width in 2 / 3.0 ** np.arange(7):
        totals = play_gains(plant, centre + width * grid, w, cost)
        centre = centre + width * grid[totals.argmin()]
    return totals.min()


def dap_response(plant, w, memory):
    """(x_t, u_t) for all t, flattened, as free + features @ M."""

    def play(M):
        x, rows = np.zeros(plant.states), []
        for t in range(len(w)):
            u = -plant.K0 @ x + sum(M[i] @ w[t - 1 - i] for i in range(min(memory, t)))
            rows.append(np.concatenate([x, u]))
            x = plant.A @ x + plant.B @ u + w[t]
        return np.ravel(rows)

    shape = (memory, *plant.K0.shape)
    free = play(np.zeros(shape))
    return free, np.array([play(unit.reshape(shape)) - free for unit in np.eye(np.prod(shape))]).T


def huber(z):
    return np.where(abs(z) < 1, z**2 / 2, abs(z) - 0.5).sum(1)


def norm_cost(t, x, u, key):
    return jnp.linalg.norm(x) + jnp.linalg.norm(u)


CASES = {
    "quadratic": (Quadratic(), lambda t, x, u: (x**2).sum(1) + (u**2).sum(1)),
    "l1": (L1([1, 2], 3), lambda t, x, u: abs(x) @ [1, 2] + 3 * abs(u).sum(1)),
    "weighted tracking": (
        Huber(target=Constant([2, 0]), weights=TraceWeights(np.hstack([ROUNDS / T, 1 + ROUNDS % 3]))),
        lambda t, x, u: (t + 1) / T * huber(x - [2, 0]) + (1 + (t + 1) % 3) * huber(u),
    ),
    "norm": (CustomCost(norm_cost, random=False), lambda t, x, u: np.linalg.norm(x, axis=1) + abs(u).sum(1)),
}


@pytest.mark.parametrize("case", CASES)
def test_best_gain_matches_brute_force(case):
    cost, by_hand = CASES[case]
    fit = best_linear(Problem(DI, Sinusoid(1.0, 40), cost), T)
    assert fit.converged and "sequence itself" in fit.method
    assert play_gains(DI, fit.controller.K[None], WAVE, by_hand)[0] <= brute_force(DI, WAVE, by_hand) * (1 + 1e-5)
    assert np.linalg.norm(fit.controller.K - lqr(DI.A, DI.B)) > 1
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("side", [1, -1])
def test_the_search_does_not_stay_in_the_basin_of_K0(side):
    # The steady cost is 1 / (1 + K^2 + 2 K cos(frequency)): it falls towards both K = 1 and K = -1.
    plant, period = Plant(0.0, 1.0, -0.6 * side), 4 + 0.2 * side
    w, by_hand = np.sin(2 * np.pi * ROUNDS / period), lambda t, x, u: x[:, 0] ** 2
    K = best_linear(Problem(plant, Sinusoid(1.0, period), Quadratic(1, 0)), T).controller.K
    grid = np.linspace(-0.999, 0.999, 2000).reshape(-1, 1, 1)
    assert K * side > 0.5
    assert play_gains(plant, K[None], w, by_hand)[0] <= play_gains(plant, grid, w, by_hand).min() * (1 + 1e-5)


def test_dap_is_least_squares_on_a_trace():
    plant, w = named_plant("boeing-747"), np.random.default_rng(0).normal(size=(T, 4)).cumsum(0)
    free, features = dap_response(plant, w, 2)
    fit = best_dap(Problem(plant, Trace(w), Quadratic()), T, 2)
    assert fit.converged
    least = np.linalg.lstsq(features, -free)[1][0]
    assert_allclose(np.sum((free + features @ fit.controller.M.ravel()) ** 2), least, rtol=1e-6)


def test_dap_solves_the_linear_programme_of_an_l1_cost():
    free, features = dap_response(DI, WAVE, 3)
    # The dual of least absolute deviations.
    least = -scipy.optimize.linprog(-free, A_eq=features.T, b_eq=np.zeros(6), bounds=(-1, 1)).fun
    fit = best_dap(Problem(DI, Sinusoid(1.0, 40), L1()), T, 3)
    assert fit.converged
    assert_allclose(np.abs(free + features @ fit.controller.M.ravel()).sum(), least, rtol=1e-5)


def test_gaussian_l1_matches_the_stationary_law():
    # x is normal with variance 1 / (1 - (0.9 - K)^2), so the mean cost is proportional to this.
    best = scipy.optimize.minimize_scalar(lambda K: (1 + K) / np.sqrt(1 - (0.9 - K) ** 2), bounds=(0, 1.8)).x
    fit = best_linear(Problem(SCALAR, Gaussian(), L1()), 10**8)
    assert fit.converged
    assert_allclose(fit.controller.K, [[best]], atol=4e-3)  # about four standard errors on 10^6 rounds


def test_correlated_noise_matches_the_stationary_law():
    def mean_cost(K, c=0.8):
        a = 0.9 - K
        return (1 + K**2) * (1 + a * c) / ((1 - a * c) * (1 - a**2))

    fit = best_linear(Problem(SCALAR, Autoregressive(0.8), Quadratic()), 10**6)
    assert fit.converged
    assert_allclose(mean_cost(fit.controller.K), scipy.optimize.minimize_scalar(mean_cost, bounds=(0, 1.8)).fun, 2e-5)


def test_units_do_not_matter():
    units = np.array([1e3, 1e-2])
    plant = Plant(DI.A * units[:, None] / units, DI.B * units[:, None] * 1e-4, DI.K0 / units * 1e4)
    scaled = best_linear(Problem(plant, Sinusoid(1e-3 * units, 40), L1(1e7 / units, 1e3)), T)
    plain = best_linear(Problem(DI, Sinusoid(1.0, 40), L1()), T)
    assert scaled.converged
    assert_allclose(scaled.controller.K * units * 1e-4, plain.controller.K, rtol=1e-3)


def test_a_search_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(search, "EVALUATIONS", (2, 2))
    fit = best_dap(Problem(DI, Sinusoid(1.0, 40), L1()), T, 3)
    assert not fit.converged and "stopped short" in fit.method


def test_too_small_a_sample_says_so(monkeypatch):
    monkeypatch.setattr(search, "RANDOM_SAMPLE", 200)
    fit = best_dap(Problem(DI, Uniform(), L1()), 10**6, 8)
    assert not fit.converged and "too small" in fit.method


def test_free_directions_do_not_give_a_gain_that_breaks_float32():
    problem = Problem(named_plant("laplacian"), Constant(1.0), L1())
    gain = best_linear(problem, 2000).controller
    with jax.enable_x64():
        exact, rounded = (simulate(problem, gain, 0, 2000, dtype=dtype).cost for dtype in ("float64", "float32"))
    assert_allclose(exact, 3 * 2000, rtol=2e-3)  # x = 0 and u = -w is the best steady state
    assert_allclose(rounded, exact, rtol=2e-2)  # from 1e-4 to 5e-3, by where BLAS's rounding ends the search


@pytest.mark.parametrize(("size", "horizon"), [(0.0, 50), (1.0, 1)])
def test_nothing_to_gain(size, horizon):
    problem = Problem(DI, Sinusoid(size, 40), L1())
    linear, dap = best_linear(problem, horizon), best_dap(problem, horizon, 3)
    assert linear.converged and dap.converged and not dap.controller.M.any()
    DI.require_stabilising("K", linear.controller.K)


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_cost_that_is_not_finite_is_refused():
    with pytest.raises(InputError, match="not finite"):
        best_linear(Problem(DI, Sinusoid(1e200, 40), Quadratic()), T)


def test_windows_hold_the_simulators_draws_on_unreported_seeds():
    problem = Problem(SCALAR, Autoregressive(0.8), Quadratic())
    with jax.enable_x64():
        sample = draw(problem, 5000, 1200, 4, 100)
        w = simulate(problem, Linear(), sample.seeds, 5000, record=True).rounds.w
    assert sample.seeds.min() >= FITTING_SEED and sample.rounds == 1200
    assert list((sample.first - 1) // 1250) == [0, 1, 2, 3]
    for run, (start, last) in enumerate(zip(sample.start, sample.last, strict=True)):
        assert_allclose(sample.w[run, : last - start + 1], np.asarray(w)[run, start - 1 : last], atol=1e-12)


def test_a_long_sequence_is_fitted_across_chunks():
    w = np.random.default_rng(1).normal(size=(40_000, 1)) + 1
    plant = Plant(0.0, 1.0, 0.0)  # x_{t+1} = M w_{t-1} + w_t, so least squares has one unknown
    exact = -np.sum(w[1:-1] * w[:-2]) / (np.sum(w[:-2] ** 2) + np.sum(w[:-1] ** 2))
    assert_allclose(best_dap(Problem(plant, Trace(w), Quadratic()), len(w), 1).controller.M, [[[exact]]], rtol=1e-6)


@pytest.mark.parametrize(("d", "n"), [(1, 1), (2, 8), (3, 333)])
def test_recurrence_equals_a_loop(d, n):
    choose = np.random.default_rng(0)
    matrix, drive = choose.normal(size=(d, d)) / 3, choose.normal(size=(2, n, d))
    states = [choose.normal(size=(2, d))]
    for j in range(n):
        states.append(states[-1] @ matrix.T + drive[:, j])
    assert_allclose(Recurrence(matrix).run(states[0], drive), np.stack(states, 1), atol=1e-12)


@pytest.mark.parametrize("horizon", [200, 2**25])
def test_the_way_back_from_x0_counts_once(horizon):
    """Under x' = px + 1 the state goes from x0 to s = 1 / (1 - p) geometrically, and the gain is K = 0.9 - p."""
    x0, p = 3 * horizon**0.5, np.linspace(-0.9, 0.9, 180_001)
    s = 1 / (1 - p)
    costs = (1 + (0.9 - p) ** 2) * (horizon * s**2 + 2 * s * (x0 - s) / (1 - p) + (x0 - s) ** 2 / (1 - p**2))
    fit = best_linear(Problem(Plant(0.9, 1, 0.1), Constant(1.0), Quadratic(), x0=x0), horizon)
    assert fit.controller.K.item() == pytest.approx(0.9 - p[costs.argmin()], abs=2e-3)


def test_a_horizon_that_ends_on_the_way_back_from_x0():
    K = np.linspace(0.01, 1, 9901)
    costs = (1 + K**2) * (1 - (1 - 0.01 * K) ** 100) / (1 - (1 - 0.01 * K) ** 2)
    fit = best_linear(Problem(Plant(1, 0.01), Uniform(0.01), Quadratic(), x0=100), 50)
    assert fit.controller.K.item() == pytest.approx(K[costs.argmin()], abs=2e-3)
