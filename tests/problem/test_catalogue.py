import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jbandit import InputError
from jbandit.problem.catalogue import PLANTS, disturbance_matrix, matrices, named_plant


def poles(name, dt, **parameters):
    return np.log(np.linalg.eigvals(matrices(name, **parameters)[0]).astype(complex)) / dt


@pytest.mark.parametrize("name", PLANTS)
def test_every_plant_can_be_stabilised_and_is_described(name):
    plant = named_plant(name)
    assert np.abs(np.linalg.eigvals(plant.closed_loop())).max() < 1
    assert name == "mass-spring" or f"{plant.states} state" in PLANTS[name].description
    assert name == "mass-spring" or f"{plant.inputs} input" in PLANTS[name].description


def test_the_pole_falls_at_the_textbook_rate():
    # For a uniform rod of half-length l: rate^2 = g / (l (4/3 - m / (m + M))).
    assert_allclose(poles("cart-pole", 0.05).real.max() ** 2, 9.81 / (0.5 * (4 / 3 - 0.1 / 1.1)))
    B = matrices("cart-pole")[1]
    assert B[2] > 0 > B[3]  # a push forwards tips the rod backwards


def test_the_chain_has_the_normal_modes_of_a_string():
    assert_allclose(np.sort(abs(poles("mass-spring", 0.5, masses=5)))[::2], 2 * np.sin(np.arange(1, 6) * np.pi / 12))


def test_the_quadrotor_climbs_and_tilts():
    A, B = matrices("quadrotor")
    climb = np.zeros(12)
    climb[[2, 8]] = 9.81 * 0.05**2 / 2, 9.81 * 0.05
    assert_allclose(B.sum(1), climb, atol=1e-12)  # twice the hover thrust accelerates at g
    assert_allclose([A[6, 4], A[7, 3]], [9.81 * 0.05, -9.81 * 0.05])
    assert np.linalg.matrix_rank(B) == 4


def test_the_building_balances_its_heat():
    (A, B), E = matrices("building"), disturbance_matrix("building")
    heating, outdoors, sun = scipy.linalg.solve(np.eye(3) - A, np.hstack([B, E])).T
    loss = 0.08 + 1 / (1 / 0.6 + 1 / 0.06)  # kW/K: directly, and through the walls
    assert_allclose(outdoors, 1)
    assert_allclose([heating[0], sun[0]], [1 / loss, 4e-3 / loss])
    assert disturbance_matrix("scalar") is None


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("boeing747", {}, "Did you mean 'boeing-747'"),
        ("scalar", {"masses": 2}, "no parameter 'masses'"),
        ("mass-spring", {"masses": 0}, "masses must be"),
    ],
)
def test_refusals(name, parameters, message):
    with pytest.raises(InputError, match=message):
        matrices(name, **parameters)
