import itertools

import mne
import numpy as np
import pytest
from scipy import stats

from mne_fcncp.evaluation.permutation import independent_test, paired_test


def draw(sizes, shifts, n_components=4, seed=0):
    rng = np.random.default_rng(seed)
    effect = np.linspace(0, 1, n_components)[:, None]
    return [
        rng.normal(5, 1, (n_components, size)) + shift * effect
        for size, shift in zip(sizes, shifts, strict=True)
    ]


def test_two_conditions_agree_with_scipy_and_with_mne():
    a, b = draw([9, 9], [0, 2])
    outcome = paired_test([a, b], 9999, 0)
    assert outcome.statistic == pytest.approx(stats.ttest_rel(a, b, axis=1).statistic)
    assert outcome.effect_size == pytest.approx(
        (a - b).mean(1) / (a - b).std(1, ddof=1)
    )
    single_step = mne.stats.permutation_t_test((a - b).T, "all")[1]
    # The first step is MNE's maximum t; later steps can only gain on it.
    assert outcome.p_corrected.min() == pytest.approx(single_step.min(), abs=1 / 256)
    assert (outcome.p_corrected <= single_step + 1 / 256).all()
    assert "all 512 permutations" in outcome.method


def test_step_down_equals_the_closed_test_of_every_subset():
    a, b = draw([6, 6], [0, 1.5])
    signs = np.array(list(itertools.product([1, -1], repeat=6)))
    null = np.abs(stats.ttest_1samp(signs[:, None] * (a - b), 0, axis=2).statistic)
    subsets = [s for n in range(1, 5) for s in itertools.combinations(range(4), n)]
    p = {s: (null[:, s].max(1) >= null[0, s].max() - 1e-9).mean() for s in subsets}
    outcome = paired_test([a, b], 9999, 0)
    assert outcome.p_value == pytest.approx([p[(r,)] for r in range(4)])
    closed = [max(p[s] for s in subsets if r in s) for r in range(4)]
    assert outcome.p_corrected == pytest.approx(closed)


def test_three_conditions_agree_with_mne():
    samples = draw([8, 8, 8], [0, 0, 3])
    outcome = paired_test(samples, 999, 0)
    f, p = mne.stats.f_mway_rm(np.transpose(samples, (2, 0, 1)), [3], "A")
    assert outcome.statistic == pytest.approx(f)
    assert outcome.effect_size == pytest.approx(2 * f / (2 * f + 14))
    assert outcome.p_value == pytest.approx(p, abs=0.1)
    assert outcome.p_value.min() >= outcome.smallest_p == 1 / 1000


def test_two_groups_agree_with_scipy():
    a, b = draw([4, 7], [2, 0])
    outcome = independent_test([a, b], 9999, 0)
    welch = stats.ttest_ind(a, b, axis=1, equal_var=False)
    assert outcome.statistic == pytest.approx(welch.statistic)
    d = stats.ttest_ind(a, b, axis=1).statistic * np.sqrt(1 / 4 + 1 / 7)
    assert outcome.effect_size == pytest.approx(d * (1 - 3 / 35))
    assert outcome.smallest_p == 1 / 330


def test_equal_groups_agree_with_the_analysis_of_variance():
    samples = draw([6, 6, 6], [0, 1, 3])
    outcome = independent_test(samples, 999, 0)
    f = stats.f_oneway(*samples, axis=1).statistic
    assert outcome.statistic == pytest.approx(f)
    assert outcome.effect_size == pytest.approx(2 * f / (2 * f + 15))


@pytest.mark.parametrize("test", [paired_test, independent_test])
def test_copies_of_a_component_cost_nothing(test):
    samples = [np.repeat(sample[-1:], 5, axis=0) for sample in draw([15, 15], [0, 0.7])]
    outcome = test(samples, 999, 0)
    assert outcome.p_corrected == pytest.approx(outcome.p_value)
    assert 0.001 < outcome.p_value[0] < 0.5


@pytest.mark.parametrize("test", [paired_test, independent_test])
def test_constant_scores_and_tiny_units_are_harmless(test):
    a, b = draw([6, 6], [0, 3])
    a[0] = b[0] = 0
    a[1] = b[1] = 0.1
    outcome, tiny = test([a, b], 999, 0), test([a * 1e-26, b * 1e-26], 999, 0)
    assert outcome.p_value[:2].tolist() == [1, 1]
    assert outcome.effect_size[:2].tolist() == [0, 0]
    assert tiny.statistic == pytest.approx(outcome.statistic)
    assert tiny.p_corrected == pytest.approx(outcome.p_corrected)


@pytest.mark.parametrize("test", [paired_test, independent_test])
def test_family_wise_error_is_five_percent(test):
    n_runs = 300
    runs = (test(draw([8, 8], [0, 0], 6, seed), 99, seed) for seed in range(n_runs))
    hits = sum(outcome.p_corrected.min() <= 0.05 for outcome in runs)
    low, high = stats.binom.interval(0.99, n_runs, 0.05)
    assert low <= hits <= high
