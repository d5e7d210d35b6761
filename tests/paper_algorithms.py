"""The paper's algorithms in plain NumPy, line by line, and the random draws that the library makes for a seed."""

import math

import jax
import numpy as np

from jbandit.numerics.streams import Stream


def draws_of(seed, gap, horizon, size):
    """The coins b_1, ..., b_T and the unit vectors U_1, U_2, ... of one seed's reduction. Needs x64."""
    directions, (leading, trailing) = jax.device_get(_raw_draws(seed, np.arange(1, horizon // gap + 2), size))
    rng = np.random.default_rng(seed)
    coins = np.concatenate([frame_of_coins(*words, gap, rng) for words in zip(leading, trailing, strict=True)])
    return coins[:horizon], directions


@jax.jit(static_argnums=2)
def _raw_draws(seed, steps, size):
    stream = Stream.of_seed(seed, 2)
    return stream.child(0).sphere(steps, size, np.float64).T, stream.child(1).words(steps)


def frame_of_coins(leading, trailing, gap, rng):
    """Coins with the runs of zeros that two words draw. Those in between are tossed here, and must not matter."""
    first, last = (int(math.log((word + 0.5) / 2**32) / math.log(1 - 1 / gap)) for word in (leading, trailing))
    coins = np.zeros(gap, int)
    if first < gap:
        end = max(gap - 1 - last, first)
        coins[first:end] = rng.random(end - first) < 1 / gap
        coins[[first, end]] = 1
    return coins


def updates_at(coins, t, gap):
    """The test of Algorithms 1 and 2 in round t, counted from 1."""
    return t >= gap and coins[t - 1] * np.prod([1 - coins[t - 1 - i] for i in range(1, gap)]) == 1


def clip_by_svd(matrix, radius):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ np.diag(np.minimum(values, radius)) @ right


def algorithm_1(A, B, K0, cost, noise, coins, directions, r0, eta, alpha, regulariser, baseline=False, average=False):
    """Every round's x, u, c, M and whether it updated; and how many blocks the projection moved."""
    (d, k), H = B.shape, len(r0)
    U = directions.reshape(-1, H, k, d)

    def r(tau):
        return (r0**-2.0 + regulariser + alpha * eta * tau / 2) ** -0.5

    tau, centre, x, w = 1, np.zeros((H, k, d)), np.zeros(d), {}
    M = r(1)[:, None, None] * U[0]
    log, clipped, mean, last = {name: [] for name in ("x", "u", "c", "M", "updated")}, 0, 0.0, 0
    for t in range(1, len(noise) + 1):
        u = -K0 @ x + sum(M[i - 1] @ w.get(t - i, np.zeros(d)) for i in range(1, H + 1))
        c, x_next = cost(x, u), A @ x + B @ u + noise[t - 1]
        w[t] = x_next - A @ x - B @ u
        due = updates_at(coins, t, 2 * H + 2)
        for name, value in zip(log, (x, u, c, M, due), strict=True):
            log[name].append(value)
        if due:
            seen = np.mean(log["c"][last + H :]) if average else c
            fed = seen if not baseline else 0.0 if tau == 1 else seen - mean
            mean += (seen - mean) / min(tau, 100)
            for i in range(H):
                moved = centre[i] - eta * d * k * H * fed * r(tau)[i] * U[tau - 1, i]
                clipped += np.linalg.norm(moved, 2) > r0[i]
                centre[i] = clip_by_svd(moved, r0[i])
            tau, last = tau + 1, t
            M = centre + r(tau)[:, None, None] * U[tau - 1]
        x = x_next
    return {name: np.array(values) for name, values in log.items()}, clipped
