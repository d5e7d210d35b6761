import csv
import io
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from scipy import stats

from jbandit.errors import InputError
from jbandit.regret.statistics import Estimate
from jbandit.report import summary, table
from jbandit.report.rounding import bracketed, plus_minus

FORMATS = ["text", "markdown", "csv", "latex"]
NAMES = ["=1+1", "$a_b$", "[bold]", "50% & more", "*a*|<b>`c`", r"\end{x}#~^", 'a,"b"--c', "ηλΔ é 漢ą"]


def rows(ds, **options):
    return list(csv.DictReader(io.StringIO(table(ds, "csv", **options))))


def test_csv_holds_the_statistics_unrounded(result):
    ds = result()
    blc, k0 = ds["regret"].values[:, -1]
    row = rows(ds)[2]
    assert [row[key] for key in ("controller", "horizon", "seeds", "diverged")] == ["blc", "100000", "64", "0"]
    expected = {
        "regret": blc.mean(),
        "regret_low": stats.ttest_1samp(blc, 0).confidence_interval().low,
        "median": np.median(blc),
        "gap_left": blc.mean() / k0.mean(),
        "difference:K0": blc.mean() - k0.mean(),
        "difference_high:K0": stats.ttest_rel(blc, k0).confidence_interval().high,
    }
    assert {key: float(row[key]) for key in expected} == pytest.approx(expected, rel=1e-10)
    assert float(row["exponent_low"]) < 0.5 < float(row["exponent_high"]) < 0.55


@pytest.mark.parametrize("format", ["text", "markdown", "latex"])
def test_tables_print_a_case_worked_by_hand(result, format):
    ds = result(horizons=[100, 10_000], seeds=4)
    noise = np.array([-3, -1, 1, 3])  # its half-width is 3.1824 * sqrt(20 / 3) / 2 = 4.108
    ds["regret"][:] = np.array([[100, 1000], [200, 20_000]])[..., None] + noise
    ds["K0_cost"] = ds["comparator_cost"] + ds["regret"][1]
    text = table(ds, format).replace("{,}", ",").replace(r"\pm", "±").replace(r"\ ", " ")
    for cell in ("1,000.0 ± 4.1", "19,000.0 ± 0", "0.500 [0.490, 0.510]"):
        assert cell in text


def test_summary_ignores_the_order_of_axes_and_survives_a_file(result, tmp_path):
    ds = result()
    ds.isel(horizon=[2, 0, 1], seed=slice(None, None, -1)).transpose().to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "r.nc") as stored:
        xr.testing.assert_allclose(summary(stored), summary(ds))
        assert table(stored) == table(ds)


@pytest.mark.parametrize("format", FORMATS)
def test_every_format_carries_every_note(result, diverge, format):
    ds = diverge(result(["a", "b", "K0"], notes=["Use float64."]), 0, 3)
    ds["comparator_converged"][1] = False
    ds["beats_K0"][1] = [0, 1, -1]
    ds["regret"][1, 0] *= -1
    text = table(ds, format)
    for note in (
        "Use float64.",
        "did not converge at T = 10,000,",
        "3 of 64 seeds diverged at T = 100,000",
        "nothing that beats K0 at T = 1,000.",
        "not a positive number at T = 1,000.",
    ):
        assert note in text
    assert "Note" not in table(result(), format)


def test_diverged_seeds_are_counted_and_spoil_only_their_own_mean(result, diverge):
    clean, ds = summary(result()), diverge(result(), 0, 3)
    ds["regret"][0, -1, 0] = 0  # the flag counts, whatever the number is
    found = summary(ds)
    assert found["diverged"].values.tolist() == [[0, 0, 3], [0, 0, 0]]
    assert found["regret"][0, -1] == found["gap_left"][0, -1] == np.inf
    assert np.isnan(found["exponent"][0])
    xr.testing.assert_allclose(found.isel(controller=1, other=1), clean.isel(controller=1, other=1))
    assert ["blc", "100,000", "inf", "inf", "inf", "3"] in [line.split() for line in table(ds, "text").splitlines()]


def test_rounding_error_is_not_a_gap(result):
    ds = result()
    ds["K0_cost"] = ds["comparator_cost"] * (1 + 1e-7)
    assert summary(ds)["gap_left"].isnull().all()
    assert "Gap left is undefined" in table(ds)


def test_without_a_comparator_it_is_called_cost(result):
    ds = result().assign_attrs(comparator="none")
    assert all("regret" not in table(ds, format).lower() for format in FORMATS)


@pytest.mark.parametrize("format", FORMATS)
def test_one_seed_one_horizon_one_controller(result, format):
    text = table(result(["blc"], [1], 1), format)
    assert "One seed gives no intervals" in text
    assert "nan" not in text


def differences(ds, **options):
    return [line.split() for line in table(ds, "text", **options).split("\n\n")[3].splitlines()[4:]]


def test_differences_name_the_lower_controller_only_when_it_is_clear(result):
    ds = result(["a", "b", "c"])
    ds["regret"][1] = ds["regret"][0] + np.tile([-10, 11], 32)
    assert [(row[0], row[1], row[-1]) for row in differences(ds)] == [
        ("b", "a", "unclear"),
        ("c", "a", "a"),
        ("c", "b", "b"),
    ]
    against = differences(ds, against="c")
    assert [(row[0], row[1], row[3][0], row[-1]) for row in against] == [(name, "c", "-", name) for name in "aaabbb"]
    assert [key for key in rows(ds, against="c")[0] if key.startswith("difference:")] == ["difference:c"]
    assert len(differences(result(list("abcdefghij")))) == 9 + 8


def test_names_stay_text_in_the_terminal_and_csv(result):
    ds = result([*NAMES, "\x1b[31m\n"], [10])
    text = table(ds, "text")
    assert all(name in text for name in NAMES)
    assert "\x1b" not in text
    assert [row["controller"] for row in rows(ds)] == ["'=1+1", *NAMES[1:], r"\x1b[31m\n"]


def test_names_stay_text_in_rendered_markdown(result):
    tokens = MarkdownIt().enable("table").parse(table(result(NAMES, [10])))
    cells = [tokens[i + 2].children for i, token in enumerate(tokens) if token.type == "tr_open"][1 : len(NAMES) + 1]
    assert [[(part.type, part.content) for part in cell] for cell in cells] == [[("text", name)] for name in NAMES]


def test_names_are_escaped_in_latex(result):
    text = table(result(NAMES), "latex")
    for escaped in (r"\$a\_b\$", "{[}bold{]}", r"50\% \& more", r"\textbackslash{}end\{x\}\#", r"$\lambda$$\Delta$"):
        assert escaped in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages(result, diverge, tmp_path):
    every_letter = "".join(map(chr, [*range(1, 0x180), *range(0x391, 0x3CA), 0x2212, 0x221A, 0x2019, 0x1F600]))
    ds = diverge(result(NAMES, notes=[every_letter]).assign_attrs(title="100% #1"), 1, 2)
    ds["regret"][0] *= 1e30
    ds["regret"][2] *= 1e-30
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{table(ds, 'latex')}\end{{document}}", encoding="utf-8"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.floats(-10, 10, allow_subnormal=False), st.floats(-9, 2), st.integers(-40, 40))
def test_printed_numbers_are_right_to_a_fraction_of_the_interval(mantissa, width, power):
    value, half = mantissa * 10.0**power, 10.0 ** (power + width)
    found = Estimate(value, value - half, value + half)
    tolerance = max(0.051 * half, 1e-5 * abs(value))
    printed = plus_minus(found).replace(",", "").split(" ± ")
    np.testing.assert_allclose(list(map(float, printed)), [value, half], rtol=0, atol=tolerance)
    assert float(printed[1]) > 0
    printed = bracketed(found).translate(str.maketrans("", "", ",[]")).split()
    np.testing.assert_allclose(list(map(float, printed)), found, rtol=0, atol=tolerance)


def test_mistakes_name_their_remedy(result):
    for call, message in (
        (lambda: table(result(), "latx"), "Did you mean 'latex'"),
        (lambda: table(result(), against="bcl"), "against: .* Did you mean 'blc'"),
        (lambda: table(xr.Dataset()), "not the result of a study"),
        (lambda: table(result().sel(horizon=1000)), r"sel\(horizon=\["),
        (lambda: table(result().isel(seed=[0, 0, 1])), "seed twice"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_tables_need_no_matplotlib_and_plots_no_pyplot():
    script = (
        "import sys, jbandit.report as report; assert 'matplotlib' not in sys.modules;"
        "[getattr(report, name) for name in report.__all__]; assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_long_latex_table_continues_without_losing_rows(result):
    text = table(result(list("abcdefghij"), [10, 20, 30, 40, 50]), "latex")
    assert text.count("Continued.") == 1
    assert text.count(r"$0$ \\") == 50
