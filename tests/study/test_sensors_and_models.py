import json
import tomllib

import control
import numpy as np
import pytest
import scipy.io
import xarray as xr
from sensed import A, B, C, seen
from studies import BLC, PLANT, study

from jbandit import InputError, load_study, report, run_study
from jbandit.cli.explanation import describe
from jbandit.controllers import Linear
from jbandit.study import explain_study, merge_results, open_result
from jbandit.study.unknown import flag_runaways, tuning_problem

pytestmark = pytest.mark.usefixtures("unoptimised")
SENSOR = {"C": [[1, 0]], "noise": {"kind": "gaussian", "scale": 0.5}}


class Stop(Exception):
    pass


def stop_midway(stage, share):
    if stage == "Simulating" and share > 0.3:
        raise Stop


def test_a_study_through_a_sensor_resumes_repeats_and_merges(tmp_path):
    noise = {"kind": "sum", "parts": [SENSOR["noise"], {"kind": "trace", "values": [0.1, -0.1], "repeat": True}]}
    keys = study(horizons=60, sensor=SENSOR | {"noise": noise}, record="rounds", controller={"kind": "linear"})
    with pytest.raises(Stop):
        run_study(keys | {"comparator": {"kind": "none"}}, tmp_path / "a.nc", progress=stop_midway)
    first = run_study(keys | {"comparator": {"kind": "none"}}, tmp_path / "a.nc")
    assert (first["y"].dims[-1], first["estimate"].dims[-1], first["L"].shape) == ("output", "state", (2, 1))
    np.testing.assert_allclose(first["c"].sum("t"), first["cost"][:, 0], 1e-5)
    assert (first["y"][..., 0] - first["x"][..., 0]).std() == pytest.approx(0.5, abs=0.07)
    xr.testing.assert_equal(run_study(tmp_path / "a.nc"), open_result(tmp_path / "a.nc"))
    assert merge_results([first, run_study(load_study(first, first_seed=4))]).sizes["seed"] == 8
    other = first.assign_attrs(study=first.attrs["study"].replace("scale = 0.5", "scale = 0.6"))
    with pytest.raises(InputError, match="sensor differs"):
        merge_results([first, other])


def test_every_way_to_give_a_sensor_agrees(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"sys": {"A": A, "B": B, "C": np.eye(2), "D": [[0], [5]]}})
    scipy.io.savemat(tmp_path / "p.mat", {"P": np.block([[A, B], [C, 0]])})
    for name, matrix in {"A": A, "B": B, "C": C}.items():
        np.savetxt(tmp_path / f"{name}.csv", matrix, delimiter=",")
    packed = {"file": tmp_path / "p.mat", "variables": {"A": "P(1:2,1:2)", "B": "P(1:2,3)"}}
    ways = [
        (PLANT, {"c": "[1 0]", "D": 0}),
        (PLANT, {"C": control.ss(A, B, C, 0, 1)}),
        ({"file": tmp_path / "m.mat"}, {"C": "C(1, :)"}),
        ({"file": {name: tmp_path / f"{name}.csv" for name in "ABC"}}, {"C": "C"}),
        (packed, {"C": "P(3, 1:2)"}),
    ]
    for plant, sensor in ways:
        problem = load_study(
            study(plant=plant, sensor={"noise": SENSOR["noise"]} | sensor, disturbance={"kind": "gaussian"})
        ).problem
        np.testing.assert_allclose(problem.observer.L, seen().observer.L)
    with pytest.raises(InputError, match="holds only A"):
        load_study(study(plant={"file": {name: tmp_path / f"{name}.csv" for name in "AB"}}, sensor={"C": "C"}))
    assert load_study({"horizons": 5, "problem": seen(), "controller": Linear()}).problem.sensor.outputs == 1
    assert load_study(study(plant=ways[2][0], sensor={"C": "sys.C", "D": 0})).problem.sensor.outputs == 2


@pytest.mark.parametrize(
    ("variables", "sensor", "cause"),
    [
        ({"C": C, "D": 0.5}, "C", "D is not zero, but a sensor with feedthrough"),
        ({"Cd": np.eye(2), "Dd": [[0], [1]]}, "Cd(2,:)", "Dd is not zero"),
        ({"H": C}, "C", "no variable 'C'.*Set sensor.C"),
        ({"C": [[0, 1]]}, "C", "sensor: The pair .* is not detectable"),
    ],
)
def test_a_sensor_from_a_file_names_the_cause(tmp_path, variables, sensor, cause):
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "B": B} | variables)
    with pytest.raises(InputError, match=cause):
        load_study(study(plant={"file": tmp_path / "m.mat"}, sensor={"C": sensor}))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sensor": {}}, "sensor.C is missing"),
        ({"sensor": {"C": "C"}}, "the plant is not from a file"),
        ({"sensor": {"C": "[1; 0]"}}, "Is it transposed"),
        ({"sensor": SENSOR | {"D": 1}}, "feedthrough"),
        ({"sensor": SENSOR | {"L": {"W": 1}}}, "sensor.L.V is missing"),
        ({"sensor": SENSOR | {"noise": {"kind": "gausian"}}}, "sensor.noise.kind cannot be"),
        ({"sensor": SENSOR, "controller": BLC | {"identify": True}}, "identify cannot be used with a sensor"),
        (
            {"sensor": SENSOR, "controller": BLC | {"model": {"A": [[1, 0], [0, 1]]}}},
            "model has no observer.*detectable",
        ),
        ({"controller": BLC | {"identify": True, "model": {"scale_B": 2}}}, "both model and identify"),
        ({"controller": BLC | {"identify": 500}}, "identify must be true, false or"),
        ({"controller": BLC | {"identify": {"round": 5}}}, "identify.round is not a known key"),
        ({"controller": BLC | {"model": {}}}, "model needs A, B"),
        ({"controller": BLC | {"model": {"B": [[1, 2]]}}}, r"model.B has shape \(1, 2\)"),
        ({"controller": BLC | {"model": {"B": B, "dt": 1}}}, "needs all of A, B, dt"),
        ({"controller": {"kind": "blc", "model": {"scale_B": -1}}}, "not stabilise the model.*pilot search"),
        (
            {"controller": {"kind": "gpc", "basis": "filters", "tuning": "manual", "model": {"scale_B": -1}}},
            "no filters",
        ),
        ({"controller": {"kind": "blc", "tuning": "theory", "identify": True}}, "theorems need the true plant"),
    ],
)
def test_bad_keys_name_the_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        load_study(study(**keys))


def test_a_delay_of_the_outputs_matters_only_to_a_sensor(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "B": B, "C": C, "OutputDelay": 2})
    plant = {"file": tmp_path / "m.mat", "continuous": False}
    assert not load_study(study(plant=plant)).notes
    assert "OutputDelay is not zero" in load_study(study(plant=plant, sensor={"C": "C"})).notes[0]


def test_what_is_assumed_is_said():
    plant = {"A": [[0, 1], [0, 0]], "B": [0, 1], "continuous": True, "dt": 1}
    models = [{"B": [0, 1]}, {key: plant[key] for key in plant}]
    loaded = load_study(
        study(plant=plant, controller=BLC | {"model": models}, sensor=SENSOR, disturbance={"kind": "random-walk"})
    )
    assert [note[:40] for note in loaded.notes] == [
        "blc: the plant is given in continuous ti",
        "The disturbance has no known covariance,",
    ]
    np.testing.assert_allclose(tuning_problem(loaded.problem, loaded.entries[1]).plant.B, [[0.5], [1]])
    np.testing.assert_array_equal(tuning_problem(loaded.problem, loaded.entries[0]).plant.B, B)


def test_a_sweep_over_the_model_flags_what_it_cannot_bear():
    table = {"kind": "gpc", "tuning": "manual", "radii": [2], "step_size": 1e-3, "model": {"scale_B": [1, 1.2, -3]}}
    result = run_study(study(horizons=400, controller=table)).isel(horizon=0)
    assert result["sweep_value"].values.tolist() == [1, 1.2, -3]
    assert result["diverged"].all("seed").values.tolist() == [False, False, True]
    np.testing.assert_allclose(result["B_error"][:, 0], [0, 0.2, 4])
    assert tomllib.loads(result["settings"][1].item())["model"] == {"scale_B": 1.2}
    matrices = load_study(study(controller=table | {"model": {"B": [[[0], [1]], [[0], [2]]]}})).entries
    assert [entry.name for entry in matrices] == ["gpc model.B=[[0], [1]]", "gpc model.B=[[0], [2]]"]


def test_a_runaway_is_flagged_before_it_overflows():
    curves = np.array([[1, 1e3, 1e4], [1, 1e6, 1e9], [1, np.inf, np.inf]])
    flagged, suspect = flag_runaways(curves, np.tile([1.0, 2, 3], (3, 1)))
    assert "counts as diverged" in flagged and "may be unstable" in suspect
    np.testing.assert_array_equal(curves, [[1, 1e3, 1e4], [1, np.inf, np.inf], [1, np.inf, np.inf]])


def test_the_result_keeps_each_seeds_fit_and_says_when_there_is_none(tmp_path):
    keys = study(horizons=[100, 3000], controller={"kind": "linear", "identify": [False, True]})
    with pytest.raises(Stop):
        run_study(keys, tmp_path / "a.nc", progress=stop_midway)
    run_study(keys, tmp_path / "a.nc")
    result = open_result(tmp_path / "a.nc")
    short, long = (result.isel(controller=1, horizon=i) for i in (0, 1))
    assert short["fell_back"].all() and short["A_error"].isnull().all() and not long["fell_back"].any()
    np.testing.assert_allclose(short["cost"], short["K0_cost"], 1e-5)
    assert (
        (long["cost"] > long["K0_cost"]).any() and len(set(long["B_error"].values)) == 4 and long["B_error"].max() < 1
    )
    assert not result["A_error"][0].any()
    assert "too short to fit" in json.loads(result.attrs["notes"])[0]
    assert "4 of 4 seeds kept to K0 at T = 100" in report.table(result)
    xr.testing.assert_equal(run_study(result), result)


def test_explain_says_which_guarantee_is_left():
    text = describe(explain_study(study(sensor=SENSOR, controller=BLC | {"model": {"scale_B": 2}})))
    for phrase in (
        "FAILS  an observed state",
        "L is the Kalman gain",
        "Through a sensor",
        "With a model: no guarantee",
    ):
        assert phrase in text
    laws = [True, {"rounds": 70}, {"scale": 2, "power": 0.5}, {"Rounds": {"Scale": 1, "power": 1}}]
    found = explain_study(study(horizons=10**6, controller=BLC | {"identify": laws}))
    assert [entry["probing_rounds"] for entry in found["controllers"]] == [5000, 70, 2000, 0]
    assert load_study(study(controller={"kind": "fitted-cost", "identify": True})).entries[0].tuning == "manual"
    assert "With identify: no regret bound" in describe(found)
