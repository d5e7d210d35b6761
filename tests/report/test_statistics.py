import numpy as np
import pytest
from scipy import stats

from jbandit.regret.statistics import fitted_exponent, gap_left, mean_interval, paired_difference

HORIZONS = np.array([100, 1000, 30_000])


def assert_covers(found, truth):
    covered = (found.low <= truth) & (truth <= found.high)
    assert abs(covered.mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / covered.size)


def test_students_sleep_data_give_the_published_interval():
    first = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
    second = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    np.testing.assert_allclose(paired_difference(first, second), [-1.58, -2.4598858, -0.7001142], atol=1e-7)


@pytest.mark.parametrize("unit", [1e-300, 1.0, 1e300])
def test_mean_interval_is_scipys_at_any_scale(unit):
    samples = np.random.default_rng(0).normal(-1, 2, (3, 7))
    expected = stats.ttest_1samp(samples, 0, axis=1).confidence_interval()
    np.testing.assert_allclose(np.array(mean_interval(samples * unit)) / unit, [samples.mean(1), *expected])


def test_one_seed_has_values_and_no_intervals():
    found = [mean_interval([3.0]), gap_left([1.0], [4.0]), fitted_exponent([1, 100], [[2.0], [20.0]])]
    np.testing.assert_allclose(found, [[value, np.nan, np.nan] for value in (3, 0.25, 0.5)])


def test_a_diverged_seed_is_never_left_out():
    good, bad = [1.0, 1.1, 1.2], [0.1, np.inf, 0.1]
    found = [mean_interval(bad), gap_left(bad, good), paired_difference(good, bad), paired_difference(bad, bad)]
    np.testing.assert_equal(np.array(found), [[value, np.nan, np.nan] for value in (np.inf, np.inf, -np.inf, np.nan)])
    assert np.isnan(gap_left(good, bad)).all()
    exponent = np.array(fitted_exponent([1, 10], [[good, bad], [good, good]]))
    np.testing.assert_allclose(exponent.T, [[np.nan] * 3, [0] * 3], atol=1e-12)


def test_the_ends_of_gap_left_are_where_the_t_test_starts_to_reject():
    rng = np.random.default_rng(0)
    gap = rng.normal(10, 4, 12)
    regret = 0.3 * gap + rng.normal(1, 1, 12)
    found = gap_left(regret, gap)
    assert found.low < found.value < found.high
    assert found.value == pytest.approx(regret.sum() / gap.sum())
    for end in found[1:]:
        assert stats.ttest_1samp(regret - end * gap, 0).pvalue == pytest.approx(0.05)


def test_gap_left_covers_the_truth():
    shared, own = np.random.default_rng(0).normal(size=(2, 4000, 8))
    assert_covers(gap_left(2 + shared + own, 10 + 2 * shared), 0.2)


@pytest.mark.parametrize("gap", [[0, 0, 0], [-5, -5.1, -4.9], [5, -4, 1]])
def test_without_a_clear_gap_there_is_no_ratio(gap):
    assert np.isnan(gap_left([1, 2, 3], gap)).all()


def test_exponent_is_the_least_squares_slope_of_the_means():
    regret = np.random.default_rng(0).lognormal(size=(3, 50)) * HORIZONS[:, None] ** 0.7
    found = fitted_exponent(HORIZONS, regret)
    assert found.value == pytest.approx(np.polyfit(np.log(HORIZONS), np.log(regret.mean(1)), 1)[0])
    assert found == fitted_exponent(HORIZONS, regret)


def test_a_seed_is_resampled_with_all_its_horizons():
    luck = np.random.default_rng(0).lognormal(size=40)
    np.testing.assert_allclose(fitted_exponent(HORIZONS, HORIZONS[:, None] ** 0.5 * luck), 0.5)


@pytest.mark.parametrize("seeds", [8, 64])
def test_exponent_interval_covers_the_truth(seeds):
    noise = np.random.default_rng(0).gamma(9, 1 / 9, (1000, 3, seeds))
    assert_covers(fitted_exponent(HORIZONS, HORIZONS[:, None] ** 0.5 * noise), 0.5)


def test_grouped_resampling_of_many_seeds_has_the_delta_methods_width():
    seeds = 5001
    found = fitted_exponent([1, 100], np.random.default_rng(0).normal(1, 0.3, (2, seeds)))
    assert (found.high - found.low) / 2 == pytest.approx(1.96 * 0.3 * np.sqrt(2 / seeds) / np.log(100), rel=0.1)


def test_exponent_needs_two_horizons_and_clearly_positive_means():
    assert np.isnan(fitted_exponent([10], [[1, 2]])).all()
    assert np.isnan(fitted_exponent(HORIZONS, [[-1, -2], [1, 2], [3, 4]])).all()
    assert np.isnan(fitted_exponent(HORIZONS, np.zeros((3, 2)))).all()
    found = fitted_exponent([1, 10], [[-5, 6, -4, 5], [5, 5, 5, 5]])
    np.testing.assert_allclose(found, [1, -np.inf, np.inf])
