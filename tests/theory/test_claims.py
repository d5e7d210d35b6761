"""The paper's claims on seeded random systems. Each loose bound is paired with an identity that a bug would break."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jbandit import Plant, Problem, simulate
from jbandit.problem import Constant, Quadratic, Signs
from jbandit.theory import expected_surrogate_cost, ideal_action, ideal_state, surrogate_cost, transfer_matrices, tune

pytestmark = pytest.mark.usefixtures("unoptimised")

T, SEEDS = 1200, 48
power = np.linalg.matrix_power


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def norm(array):
    return np.linalg.norm(array, axis=-1)


def spectral(M):
    return np.linalg.norm(M, 2, axis=(-2, -1))


@pytest.fixture(scope="module", params=[(3, 1, 0), (2, 3, 1)], ids=str)
def run(request):
    """Algorithm 1 with the theorem's radii. The claims hold for any step, and a large one reaches the domain's edge."""
    d, k, seed = request.param
    rng = np.random.default_rng(seed)
    Q, R = (root @ root.T + np.eye(len(root)) for root in (rng.normal(size=(n, n)) for n in (d, k)))
    plant = Plant(rng.normal(size=(d, d)) * 0.5, rng.normal(size=(d, k)))
    problem = Problem(plant, Signs(0.7), Quadratic(Q, R))
    tuning = tune(problem, T, "strongly-convex")
    with jax.enable_x64():
        controller = dataclasses.replace(tuning.controller(), step_size=1.0)
        outcome = jax.tree.map(np.asarray, simulate(problem, controller, np.arange(SEEDS), T, record=True))
    return SimpleNamespace(
        **outcome.rounds._asdict(),
        **tuning.constants,
        updates=outcome.updates,
        problem=problem,
        plant=plant,
        loop=plant.A - plant.B @ plant.K0,
        tuning=tuning,
        H=tuning.memory,
        weight=np.block([[Q, np.zeros((d, k))], [np.zeros((k, d)), R]]),
        rng=rng,
    )


def windows(array, length, lag):
    """For each round t, the rows of rounds t - lag - length + 1 to t - lag, with zeros before round 1."""
    padded = np.concatenate([np.zeros((length + lag - 1, *array.shape[1:])), array])
    return np.stack([padded[t : t + length] for t in range(len(array))])


def jacobian(run, w):
    """d(y, v) / dM, `[d + k, H + 2, H, k, d]`, from powers of the loop. `w [2H + 1, d]` runs oldest first."""
    H, (d, k) = run.H, run.plant.B.shape
    responses = [np.vstack([np.eye(d), -run.plant.K0]) @ power(run.loop, H - j) @ run.plant.B for j in range(H + 1)]
    responses.append(np.vstack([np.zeros((d, k)), np.eye(k)]))
    pasts = [w[j : j + H][::-1] for j in range(H + 2)]
    return np.einsum("jzk,jid->zjikd", responses, pasts)


def extreme_policies(run):
    """H + 2 policies on the edge of twice the radii."""
    M = run.rng.normal(size=(run.H + 2, *run.M.shape[2:]))
    return M * (2 * run.tuning.radii / spectral(M))[..., None, None]


def test_states_and_actions_stay_within_D_xu(run):
    assert max(norm(run.x).max(), norm(run.u).max()) <= run.D_xu
    assert run.c.max() <= run.C_hat
    x, u, w = run.x[0], run.u[0], run.w[0]
    offsets = np.einsum("tikd,tid->tk", run.M[0], windows(w, run.H, 1)[:, ::-1])
    np.testing.assert_allclose(u, offsets - x @ run.plant.K0.T, atol=1e-10)
    np.testing.assert_allclose(x[1:], (x @ run.plant.A.T + u @ run.plant.B.T + w)[:-1], atol=1e-10)
    np.testing.assert_allclose(norm(run.w), run.W)


def test_played_policies_stay_within_twice_the_radii(run):
    changed = run.M[:, 1:][run.updated[:, :-1]]
    assert 1 < (spectral(changed) / run.tuning.radii).max() <= 2
    # The first centre is 0, so the first policy is the radii r_1 times a unit array, and it gives the second centre.
    radii = [(run.tuning.radii**-2 + run.alpha_f * tau / 2)[:, None, None] ** -0.5 for tau in (1, 2)]
    np.testing.assert_allclose(norm((run.M[:, 0] / radii[0]).reshape(SEEDS, -1)), 1)
    for M, c, updated in zip(run.M, run.c, run.updated, strict=True):
        t = np.argmax(updated)
        left, values, right = np.linalg.svd(-run.d_M * c[t] * M[0], full_matrices=False)
        centre = left * np.minimum(values, run.tuning.radii[:, None])[:, None] @ right
        assert np.linalg.norm((M[t + 1] - centre) / radii[1]) == pytest.approx(1, rel=1e-6)


def test_real_and_surrogate_costs_differ_by_the_forgotten_state(run):
    def ideal(M, w, t):
        cost = surrogate_cost(run.problem, M, w, t)
        return ideal_state(run.plant, M[:-1], w), ideal_action(run.plant, M, w), cost

    H, n = run.H, 500
    x, u, c = run.x[0, :n], run.u[0, :n], run.c[0, :n]
    assert run.updated[0, : n - H].any()
    y, v, f = jax.jit(jax.vmap(ideal))(
        windows(run.M[0, :n], H + 2, 0), windows(run.w[0, :n], 2 * H + 1, 1), 1 + np.arange(n)
    )
    assert np.abs(c - f).max() <= run.G * run.D_xu**2 / T
    forgotten = windows(x, 1, H + 1)[:, 0] @ power(run.loop, H + 1).T
    np.testing.assert_allclose(y, x - forgotten, atol=1e-11, rtol=0)
    np.testing.assert_allclose(v, u + forgotten @ run.plant.K0.T, atol=1e-11, rtol=0)
    z = np.hstack([y, v])
    np.testing.assert_allclose(f, np.einsum("ti,ij,tj->t", z, run.weight, z), rtol=1e-12)


def test_updates_are_few_but_not_far_apart(run):
    N = 2 * run.H + 2
    gaps = [np.diff(np.flatnonzero(updated), prepend=-1) for updated in run.updated]
    assert run.updates.max() <= T // N and np.concatenate(gaps).min() >= N
    rate = (1 - 1 / N) ** (N - 1) / N
    error = run.updates.std(ddof=1) / np.sqrt(SEEDS)
    assert abs(run.updates.mean() - (T - N + 1) * rate) < 4 * error
    assert (T - N + 1) / (run.updates.mean() + 4 * error) <= 3 * N  # rounds for each update
    np.testing.assert_array_equal(run.updates, run.updated.sum(1))
    np.testing.assert_array_equal((run.M[:, 1:] != run.M[:, :-1]).any((2, 3, 4)), run.updated[:, :-1])


def test_the_surrogate_is_lipschitz_and_smooth(run):
    H, w = run.H, run.w[0, : 2 * run.H + 1]
    J, M, step = jacobian(run, w), extreme_policies(run), extreme_policies(run)
    gradient, bent = jax.jit(lambda M: jax.jvp(jax.grad(lambda M: surrogate_cost(run.problem, M, w, 1)), [M], [step]))(
        M
    )
    free = sum(power(run.loop, i) @ w[-1 - i] for i in range(H + 1))
    z = np.concatenate([free, -run.plant.K0 @ free]) + np.tensordot(J, M, 4)
    np.testing.assert_allclose(gradient, np.tensordot(2 * run.weight @ z, J, 1), atol=1e-9)
    np.testing.assert_allclose(bent, np.tensordot(2 * run.weight @ np.tensordot(J, step, 4), J, 1), atol=1e-9)
    assert norm(gradient.reshape(H + 2, -1)).max() <= run.L_f
    for flat in (J.reshape(len(J), -1), J.sum(1).reshape(len(J), -1)):  # H + 2 policies, and one policy throughout
        assert np.linalg.eigvals(2 * run.weight @ flat @ flat.T).real.max() <= run.beta_f


def expected_hessian(run):
    """Of F_t(M, ..., M). The Jacobian is linear in w, so white noise sums over a basis of windows."""
    basis = np.eye((2 * run.H + 1) * run.plant.states).reshape(-1, 2 * run.H + 1, run.plant.states)
    flats = (jacobian(run, w).sum(1).reshape(len(run.weight), -1) for w in basis)
    return run.sigma**2 * sum(2 * flat.T @ run.weight @ flat for flat in flats)


def test_the_expected_surrogate_is_strongly_convex(run):
    hessian = expected_hessian(run)
    values = np.linalg.eigvalsh(hessian)
    assert run.alpha_f <= values[0] <= values[-1] <= run.beta_f
    # The same curvature from the transfer matrices: E |y|^2 sums over the lags of independent disturbances.
    M, K0 = extreme_policies(run)[0], run.plant.K0
    psi = np.subtract(*jax.jit(jax.vmap(lambda M: transfer_matrices(run.plant, M)))(np.stack([M, 0 * M])))
    z = np.concatenate([psi, np.pad(M, [(0, run.H + 1), (0, 0), (0, 0)]) - K0 @ psi], axis=1)
    curvature = 2 * run.sigma**2 * np.einsum("lid,ij,ljd->", z, run.weight, z)
    assert curvature == pytest.approx(M.ravel() @ hessian @ M.ravel(), rel=1e-10)


def test_a_second_moment_is_not_enough_for_strong_convexity():
    """Why the noise needs a covariance floor: w = 1 has E ww' = 1, but only the sum of the lags then matters."""
    problem = Problem(Plant(0.9, 1, 0.1), Constant(1), Quadratic())
    costs = [expected_surrogate_cost(problem, np.reshape([s, -s], (2, 1, 1)), 9, [0]) for s in (0.0, 5.0)]
    assert costs[0] == pytest.approx(costs[1]) == pytest.approx(1.01 * (1 + 0.8 + 0.64) ** 2)
