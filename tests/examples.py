"""One small instance of every public controller, disturbance and cost."""

import jax
import jax.numpy as jnp

from jbandit import Plant, Problem, controllers
from jbandit import problem as p

PLANT = Plant([[1, 1], [0, 1]], [[0], [1]])
PROBLEM = Problem(PLANT, p.Uniform(1.0), p.Quadratic())
CONTROLLERS = [
    controllers.Linear([[0.3, 1.0]]),
    controllers.FixedPolicy([[[0.1, -0.2]], [[0.05, 0.1]]]),
    controllers.BLC([0.5, 0.0], 0.01, 10, baseline=True, average=True),
    controllers.Minibatch([0.5, 0.3], 0.01, 10, block=9),
    controllers.GPC([0.5, 0.3], 0.01),
    controllers.BPC(2, 0.5, 1e-3, 0.2),
    controllers.EBPC(2, 0.5, 1e-3, 10),
    controllers.FittedCost(memory=2, block=16),
]
ADVERSARIES = [
    p.Uniform([1.0, 0.0]),
    p.Gaussian(covariance=[[2.0, 0.0], [0.0, 2.0]], bound=2.0),
    p.Sphere(),
    p.Signs(),
    p.RandomWalk(0.5),
    p.Autoregressive(0.5),
    p.Constant(1.0),
    p.Sinusoid(1.0, 7.5),
    p.Trace([[1.0, 2.0], [0.0, -1.0], [0.5, 0.5]], repeat=True),
    p.Sum([p.Uniform(), p.RandomWalk()]),
    p.CustomDisturbance(lambda t, key, scale: scale * jax.random.normal(key, (2,)), 0.5),
    p.Quadratic([[2.0, 1.0], [1.0, 2.0]], target=p.Sinusoid(1.0, 5.0)),
    p.L1(),
    p.Huber(),
    p.CustomCost(lambda t, x, u, key, r: jnp.linalg.norm(x) + r * jnp.linalg.norm(u), 2.0),
    p.DriftingWeights(1, 2, 9),
    p.SwitchingWeights([1, 2], 3),
    p.RandomWeights(),
    p.TraceWeights([1, 2, 3], repeat=True),
]
