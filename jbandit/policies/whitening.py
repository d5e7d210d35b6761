"""The coordinates of a filter bank in which every direction costs the same. They are found on the host, in float64."""

from collections.abc import Callable

import numpy as np

from jbandit.problem.plant import Plant

# A coordinate is dropped if float32 would lose more than this factor to cancellation in playing it.
LARGEST_CANCELLATION = 3e3


def curvature(plant: Plant, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """P `[n, n]`, b `[n]` and J0, for policies `[filters, k, d]` with n entries.

    Under unit white noise, the mean of |x|^2 + |u|^2 under the policy M = m is J0 + 2 b'm + m'Pm.
    If x'Xx is the cost to go, adding v_t to the action costs v_t'(I + B'XB)v_t + 2 v_t'Nx_t, with N = B'XA0 - K0.
    """
    B, K0, loop = plant.B, plant.K0, plant.closed_loop()
    (d, k), count = B.shape, len(poles)
    powers = _squares(loop)
    X = _summed(np.eye(d) + K0.T @ K0, powers, lambda X, power, _: power.T @ X @ power)
    # The covariance of filters j and i, as [j, i, d, d]. The state under K0 is one more, with the pole 1.
    pairs = np.multiply.outer([*poles, 1], poles)[..., None, None]
    moments = _summed(np.eye(d) + 0 * pairs, powers, lambda S, power, n: pairs**n * (power @ S @ power.T))
    spread, with_state = moments[:-1], moments[-1]
    P = np.einsum("ab,jipq->japibq", np.eye(k) + B.T @ X @ B, spread) / 2
    N = B.T @ X @ loop - K0
    for j, pole in enumerate(poles):
        # The sum over lags l >= 0 of (N A0^l)[a, m] (s A0)^(l + 1)[p, r], as [a, m, p, r].
        def later(Y: np.ndarray, power: np.ndarray, n: float, pole: float = pole) -> np.ndarray:
            return pole**n * np.einsum("ampr,mc->acpr", Y @ power, power, optimize=True)

        lagged = _summed(np.multiply.outer(N, pole * loop), powers, later)
        P[j] += np.einsum("ampr,mb,irq->apibq", lagged, B, spread[j], optimize=True)
    P = P.reshape(count * k * d, -1)
    return P + P.T, (N @ with_state).ravel(), float(np.trace(X))


def _squares(loop: np.ndarray) -> list[np.ndarray]:
    """loop^1, loop^2, loop^4, ... until they vanish. Unlike eigenvectors, these exist for a defective loop."""
    powers = [loop]
    while np.abs(powers[-1]).max() > 1e-30 and len(powers) < 60:
        powers.append(powers[-1] @ powers[-1])
    return powers


def _summed(first: np.ndarray, powers: list[np.ndarray], later: Callable[..., np.ndarray]) -> np.ndarray:
    """A geometric series by doubling. `later(terms, loop^n, n)` moves terms n rounds on."""
    for doubling, power in enumerate(powers):
        first = first + later(first, power, 2.0**doubling)
    return first


def inverse_root(P: np.ndarray) -> np.ndarray:
    """W `[n, rank]` with W'PW = I, by Gram and Schmidt's method on the entries in their order.

    An entry that the earlier ones already span is left out. Eigenvectors would serve too, but their signs and their
    order among equal eigenvalues differ between machines, and so would every run.
    """
    scale = np.sqrt(np.diag(P))
    P, W, rank = P / scale / scale[:, None], np.zeros_like(P), 0
    for i in range(len(P)):
        column = np.eye(1, i + 1, i)[0]
        for _ in range(2):  # the second pass removes what rounding left
            column -= W[: i + 1, :rank] @ (column @ P[: i + 1, : i + 1] @ W[: i + 1, :rank])
        square = column @ P[: i + 1, : i + 1] @ column
        if square * LARGEST_CANCELLATION**2 > column @ column:
            W[: i + 1, rank], rank = column / np.sqrt(square), rank + 1
    return W[:, :rank] / scale[:, None]
