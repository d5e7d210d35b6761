import copy
import random

import numpy as np
import pytest
import scipy.io
from studies import BLC, PLANT, TOML, study

from jbandit import InputError, load_study
from jbandit.problem import Sum, Trace
from jbandit.study.builtin import builtin_studies


def blc(**keys):
    return {"controller": [BLC | keys]}


def plant(**keys):
    return {"plant": PLANT | keys}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 5}, "horizon is not a known key. Did you mean 'horizons'"),
        ({"horizons": [0]}, "horizons should be greater than or equal to 1"),
        ({"horizons": 2.5}, "horizons should be a valid integer"),
        ({"horizons": 10**10}, "horizons should be less than or equal to 2000000000"),
        ({"horizons": [5, 5]}, "same horizon twice"),
        ({"seeds": True}, "seeds should be a valid integer"),
        ({"seeds": 10**8}, "seeds should be less"),
        ({"first_seed": 2**31}, "first_seed"),
        ({"dtype": "flaot64"}, "Did you mean 'float64'"),
        ({"record": "rounds"}, "needs one horizon"),
        (plant(B=[[0, 1]]), r"plant: B has shape \(1, 2\)"),
        (plant(A=[[1, 1], [0]]), "A is ragged"),
        (plant(A=[[1, float("nan")], [0, 1]]), "A has nan at position 1, 2"),
        (plant(A=[[1, "1"], [0, 1]]), "plant.A must hold only numbers"),
        (plant(A=[[1.2, 0], [0, 0.5]]), "not stabilisable"),
        (plant(K0=[[-0.422082, -1.243929]]), "plant.K0: .*sign convention"),
        (plant(K0={"Q": 1, "S": 1}), "plant.K0.S is not a known key"),
        (plant(continuous=True), "needs dt"),
        (plant(dt=0.1), "dt applies only to a continuous model"),
        (plant(name="scalar"), "plant.name does not apply"),
        ({"plant": {"name": "boing-747"}}, "Did you mean 'boeing-747'"),
        ({"plant": {"name": "mass-spring", "masses": 10**6}}, "masses is 1,000,000, but the limit"),
        ({"plant": {"name": "scalar", "masses": 2}}, "masses"),
        ({"disturbance": {"kind": "uniform", "bound": 1}}, "disturbance.bound applies only to kind gaussian"),
        ({"disturbance": {"kind": "uniform", "scale": [1, 1, 1]}}, "disturbance: scale has shape"),
        ({"disturbance": {"kind": "sum", "parts": [{"kind": "constant"}]}}, r"parts\[1\].value is missing"),
        ({"disturbance": {"kind": "trace", "values": [[1, 2]]}}, "repeat = true"),
        ({"cost": {"Q": [1, -0.1]}}, "cost: Q must not be negative"),
        ({"cost": {"kind": "tracking"}}, "cost.target is missing"),
        ({"cost": {"weights": {"kind": "random", "hihg": 2}}}, "cost.weights.hihg .*Did you mean 'high'"),
        (blc(stepsize=1), r"controller\[1\].stepsize .*Did you mean 'step_size'"),
        (blc(step_size=-1), "step_size must be a number of at least 0"),
        (blc(step_size={"scale": 1}), "step_size.power is missing"),
        (blc(step_size=[]), "step_size is an empty list"),
        (blc(memory=2), "radii has 1 entries, but memory is 2"),
        (blc(memory=10**6), "memory should be less"),
        (blc(tuning="theory"), "radii applies only to tuning = manual or auto"),
        (blc(constants={"kappa": 2}), "constants applies only to tuning = theory"),
        (blc(budget=1e6), "budget applies only to tuning = auto"),
        (blc(delta=1), "delta applies only to kind bpc"),
        ({"controller": [{"kind": "blc", "tuning": "manual"}]}, "radii is missing"),
        ({"controller": [{"kind": "gpc", "tuning": "theory"}]}, "tuning cannot be 'theory'"),
        ({"controller": [{"kind": "linear", "K": [[1], [2]]}]}, "K has shape"),
        ({"controller": [BLC, BLC]}, "Two controllers are called 'blc'"),
        ({"controller": []}, "no controller"),
        ({"comparator": {"kind": "best-dap"}}, "comparator.memory is missing"),
        ({"comparator": {"kind": "linear", "K": [[0, 0]]}}, "comparator: K does not stabilise"),
        ({"resolved": {"digest": "0"}}, "Delete that table"),
    ],
)
def test_a_mistake_names_its_key(change, message):
    with pytest.raises(InputError, match=message):
        load_study(study(**change))


@pytest.mark.parametrize("name", builtin_studies())
def test_built_in_studies_load(name):
    assert load_study(name).title == name


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode("utf-8-sig"),
        TOML.replace("\n", "\r\n").encode("utf-16"),
        ("# température\n" + TOML).encode("cp1252"),
        TOML.replace("[plant]", "[Plant]").replace("horizons = [50, 400]", "HORIZONS = [4e2, 50]").encode(),
        TOML.replace('"blc"', '"BLC"').replace("K0", "k0").replace("radii", "Radii").encode(),
    ],
)
def test_a_study_as_people_save_it(tmp_path, content):
    (tmp_path / "a.toml").write_bytes(content)
    found, clean = load_study(tmp_path / "a.toml"), load_study(study())
    assert (found.horizons, found.entries) == (clean.horizons, clean.entries)
    np.testing.assert_array_equal(found.problem.plant.K0, clean.problem.plant.K0)


@pytest.mark.parametrize(("text", "message"), [("a = " + "[" * 5000, "nests"), ("seeds = 1,5", "not valid TOML")])
def test_a_file_that_is_no_study(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_study(tmp_path / "a.toml")


def test_a_continuous_plant_is_discretised_once(tmp_path):
    found = load_study(study(plant={"A": -1, "B": 1, "continuous": True, "dt": 0.1})).problem.plant
    np.testing.assert_allclose([found.A, found.B], [[[0.904837]], [[0.095163]]], atol=1e-6)
    scipy.io.savemat(tmp_path / "p.mat", {"A": 0.5, "B": np.uint8(20), "Ts": 0.1})
    stored = load_study(study(plant={"file": tmp_path / "p.mat"})).problem.plant
    assert (stored.A.item(), stored.B.item()) == (0.5, 20.0)
    scipy.io.savemat(tmp_path / "silent.mat", {"A": 0.5, "B": 1})
    assert "was taken to be" in load_study(study(plant={"file": tmp_path / "silent.mat"})).notes[0]
    assert not load_study(study(plant={"file": tmp_path / "silent.mat", "continuous": False})).notes
    with pytest.raises(InputError, match="never discretised twice"):
        load_study(study(plant={"file": tmp_path / "p.mat", "dt": 0.2}))


def test_traces_are_read_beside_the_study_and_mapped(tmp_path):
    (tmp_path / "w.csv").write_text("hour,wind,price\n1,2,0.5\n2,4,1.5\n")
    (tmp_path / "a.toml").write_text(
        TOML + '[disturbance]\nkind = "sum"\nparts = [{ kind = "signs" }, { kind = "trace", file = "w.csv", '
        'columns = "wind", matrix = [1, -2], offset = 1, repeat = true }]\n'
        '[cost]\nweights = { kind = "trace", file = "w.csv", columns = 3, term = "input", repeat = true }'
    )
    problem = load_study(tmp_path / "a.toml").problem
    assert isinstance(problem.disturbance, Sum) and isinstance(problem.disturbance.parts[1], Trace)
    np.testing.assert_array_equal(problem.disturbance.parts[1].values, [[3, -3], [5, -7]])
    np.testing.assert_array_equal(problem.cost.weights.trace.values, [[1, 0.5], [1, 1.5]])


def test_a_sweep_is_the_product_of_its_lists():
    entries = load_study(study(**blc(step_size={"scale": [1, 2], "power": -0.5}, radii=[[0.5], [0.4, 0.2]]))).entries
    assert [(e.settings["memory"], e.settings["step_size"]["scale"]) for e in entries] == [
        (1, 1),
        (1, 2),
        (2, 1),
        (2, 2),
    ]
    assert entries[1].name == "blc radii=[0.5] step_size.scale=2"


def test_damaged_studies_load_or_are_refused():
    whole = study(
        disturbance={
            "kind": "sum",
            "parts": [{"kind": "sinusoid", "amplitude": 1, "period": 7}, {"kind": "gaussian", "covariance": 1}],
        },
        cost={
            "kind": "huber",
            "delta": 1,
            "target": {"kind": "trace", "values": [[1, 2]], "repeat": True, "matrix": 1},
            "weights": {"kind": "switch", "values": [[1, 2]], "every": 2},
        },
        comparator={"kind": "linear", "K": [[0.4, 1.2]]},
    )
    junk = [
        0,
        -1,
        1e308,
        10**30,
        float("nan"),
        "",
        "x",
        True,
        [],
        [[]],
        [1, [2]],
        [[[1]]],
        {},
        {"kind": 1},
        [{}],
        [0, 1],
    ]
    chance, refused = random.Random(0), 0
    for _ in range(600):
        damaged = node = copy.deepcopy(whole)
        while True:
            key = chance.choice(list(node) if isinstance(node, dict) else range(len(node)))
            if not isinstance(node[key], dict | list) or chance.random() < 0.25:
                break
            node = node[key]
        node[key] = chance.choice(junk)
        try:
            load_study(damaged)
        except InputError:
            refused += 1
    assert 300 < refused < 600
