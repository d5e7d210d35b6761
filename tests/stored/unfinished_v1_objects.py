"""The study behind unfinished-v1-objects/. Every later release must carry it on. Never edit them."""

import jax
import jax.numpy as jnp

import jbandit
from jbandit.controllers import BLC, GPC, FixedPolicy
from jbandit.problem import CustomDisturbance, Gaussian, Quadratic, Sinusoid, Sum, SwitchingWeights


@jbandit.pytree
class Cancel(jbandit.Controller):
    rate: float

    def init(self, plant, key):
        return jnp.zeros(plant.states)

    def act(self, plant, mean, x):
        return -plant.K0 @ x - mean[1:]

    def update(self, plant, mean, feedback):
        return mean + self.rate * (feedback.w - mean)


def gusts(t, key):
    return jax.random.uniform(key, (2,)) * (t % 7 == 0)


STUDY = {
    "horizons": 100,
    "seeds": 2,
    "plant": jbandit.Plant([[1, 1], [0, 1]], [[0], [1]], [[0.25, 1]]),
    "disturbance": Sum([Gaussian(0.5, bound=2.0), Sinusoid(0.3, 17), CustomDisturbance(gusts)]),
    "cost": Quadratic(weights=SwitchingWeights([1, 2], 5)),
    "controller": [
        Cancel(0.1),
        FixedPolicy([[[0.1, -0.2]]]),
        BLC([0.5], 0.01, 9, baseline=True, average=True),
        GPC([0.5], 0.01),
        {"kind": "minibatch", "memory": 1, "budget": 300_000},
    ],
    "comparator": {"kind": "linear", "K": [[0.5, 1.25]]},
}
