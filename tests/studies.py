"""Small studies that the tests share. Equal shapes keep the compilations few."""

PLANT = {"A": [[1, 1], [0, 1]], "B": [[0], [1]], "K0": {"Q": 1, "R": 100}}
BLC = {"kind": "blc", "tuning": "manual", "radii": [0.78], "step_size": 0.005, "curvature": 94}
TOML = """\
horizons = [50, 400]
seeds = 4

[plant]
A = [[1, 1], [0, 1]]
B = [[0], [1]]
K0 = { Q = 1, R = 100 }

[[controller]]
kind = "blc"
tuning = "manual"
radii = [0.78]
step_size = 0.005
curvature = 94

[[controller]]
kind = "linear"
"""


def study(**keys):
    return {"horizons": [50, 400], "seeds": 4, "plant": PLANT, "controller": [BLC, {"kind": "linear"}]} | keys
