"""The double integrator seen by its position, and its exact costs."""

import numpy as np
import scipy.linalg

from jbandit import Plant, Problem, Sensor
from jbandit.problem import Gaussian, Quadratic, lqr

A, B, C = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
PLANT = Plant(A, B, lqr(A, B, 1, 100))


def seen(noise=None, L=None, disturbance=None, cost=None, **more):
    sensor = Sensor(C, noise or Gaussian(0.5), L)
    return Problem(PLANT, disturbance or Gaussian(), cost or Quadratic(), sensor=sensor, **more)


def mean_cost(K, L, V=0.25):
    """Of u = -K estimate, from the covariance of (x, prediction) under W = I."""
    K, eye = np.reshape(K, (1, 2)), np.eye(2)
    estimate = np.hstack([L @ C, eye - L @ C])
    loop = np.vstack([np.hstack([A, 0 * A]) - B @ K @ estimate, (A - B @ K) @ estimate])
    if np.abs(np.linalg.eigvals(loop)).max() >= 1:
        return np.inf
    by_v = np.vstack([-B @ K @ L, (A - B @ K) @ L])
    S = scipy.linalg.solve_discrete_lyapunov(loop, scipy.linalg.block_diag(eye, 0 * eye) + V * by_v @ by_v.T)
    return np.trace(S[:2, :2]) + (K @ (estimate @ S @ estimate.T + V * L @ L.T) @ K.T).item()
