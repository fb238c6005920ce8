import numpy as np
import pytest
from scipy import stats

from reform_pl.evaluation.reporting import statistics


def test_iqm_drops_a_quarter_rounded_down_from_each_end():
    assert statistics.iqm(np.array([100, 1, 2, 3, 4, 10, -50])) == 4  # (1 + 2 + 3 + 4 + 10) / 5
    assert statistics.iqm(np.array([0, 0, 1, 2, 3, 6, 9, 9])) == 3
    assert statistics.iqm(np.array([1, 2, 9])) == 4


def test_the_optimality_gap_gives_no_credit_above_one():
    assert statistics.optimality_gap(np.array([0.25, 0.75, 3.0, 1.0])) == 0.25


def test_a_profile_counts_scores_strictly_above():
    assert statistics.profile(np.array([0, 0.5, 0.5, 1]), np.array([0, 0.4, 0.5, 1])).tolist() == [0.75, 0.75, 0.25, 0]


def test_probability_of_improvement_is_the_mean_mann_whitney_share():
    rng = np.random.default_rng(0)
    ours, theirs = ([rng.integers(0, 4, size) for size in sizes] for sizes in ((3, 5, 2), (4, 3, 6)))
    fractions = [stats.mannwhitneyu(x, y).statistic / (len(x) * len(y)) for x, y in zip(ours, theirs, strict=True)]
    assert statistics.probability_of_improvement(ours, theirs).value == pytest.approx(np.mean(fractions))


def test_the_bootstrap_resamples_within_tasks():
    # Tasks differ and runs do not, so a stratified bootstrap has nothing to vary.
    assert statistics.estimate(statistics.mean, [np.zeros(3), np.ones(1)]) == (0.25, 0.25, 0.25)


def test_the_interval_of_a_mean_is_the_binomial_one():
    estimate = statistics.estimate(statistics.mean, [np.array([0.0, 1.0])] * 50)
    assert [estimate.low, estimate.high] == pytest.approx(stats.binom(100, 0.5).ppf([0.025, 0.975]) / 100, abs=0.011)
