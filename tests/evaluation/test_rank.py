import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from sklearn.decomposition import PCA

from mne_fcncp import ITPC, NCP
from mne_fcncp.datasets import simulate_epochs, simulate_tensors
from mne_fcncp.evaluation import RankSweep, plot_pca, select_rank
from mne_fcncp.evaluation.criteria import draw_splits, recommend, without_floor
from mne_fcncp.solvers.model import Model, unit_rows

QUICK = {"n_init": 2, "n_splits": 3, "random_state": 0}


def planted(rank=3, noise=0.3, n_subjects=6, seed=0):
    sizes = {"n_channels": 10, "n_freqs": 14, "n_times": 16}
    study = simulate_tensors(
        1, 0, rank, n_subjects, noise=noise, random_state=seed, **sizes
    )
    return study.sites["site_1"]


@pytest.fixture(scope="module")
def sweep():
    return select_rank(planted(), range(1, 7), **QUICK)


def test_every_criterion_points_to_the_planted_rank(sweep):
    table = sweep.table
    assert sweep.rank == table["n_reliable"][3] == 3
    assert table["relative_error"].is_monotonic_decreasing
    assert table["held_out_error"][3] < 0.7 * table["held_out_error"][2]
    assert table["held_out_error"][6] > table["relative_error"][6]
    for column in ("restart_similarity", "split_half"):
        assert table[column][3] > 0.99
        assert table[column][6] < 0.95
    assert table["core_consistency"][3] > 95 > table["core_consistency"][6]
    assert "Recommended rank: 3" in repr(sweep)
    assert "Recommended rank: 3" in sweep._repr_html_()


def test_the_error_is_that_of_the_estimator(sweep):
    expected = NCP(3, random_state=0).fit(planted()).relative_error_
    assert sweep.table["relative_error"][3] == pytest.approx(expected, rel=1e-3)


def test_the_noise_floor_is_not_counted_as_a_response():
    tensor = planted(2, noise=0.1)
    sweep = select_rank(tensor + 3 * tensor.mean(), range(1, 5), **QUICK)
    assert sweep.table["n_reliable"].max() == 2


def test_held_out_entries_never_reach_the_fit():
    """Pure noise can be fitted ever better, but never predicted."""
    noise = np.random.default_rng(0).exponential(size=(6, 6, 5, 5))
    with pytest.warns(RuntimeWarning, match="no common response"):
        table = select_rank(noise, [1, 6], **QUICK).table
    assert table["relative_error"][6] < table["relative_error"][1] - 0.02
    assert table["held_out_error"][6] > table["held_out_error"][1] + 0.02


def test_a_rank_that_predicts_no_better_is_not_recommended():
    columns = {"held_out_error": [0.6, 0.3, 0.29, 0.35], "n_reliable": [1, 2, 2, 3]}
    assert recommend(pd.DataFrame(columns, index=[1, 2, 3, 4])) == 2


def test_no_fold_takes_all_of_a_subject_or_a_channel():
    folds = draw_splits(planted(n_subjects=2), 5, 0).folds
    assert folds.shape == (2, 10)
    assert all(len(set(line)) > 1 for line in [*folds, *folds.T])


def test_takes_epochs():
    study = simulate_epochs(1, 2, 0, 4, montage="biosemi16", random_state=0)
    measure = ITPC(range(4, 27, 2), times=np.arange(0, 0.7, 0.05), debias=True)
    assert (
        select_rank(study.sites["site_1"], [1, 2, 3], measure=measure, **QUICK).rank
        == 2
    )


def test_takes_missing_data_in_any_order_of_modes_and_leaves_it_unchanged():
    tensor = planted(2).transpose("time", "channel", "condition", "subject", ...)
    tensor[:, 3, :, 0] = tensor[:, :, 1, 2] = np.nan
    tensor.attrs["missing"] = "mask"
    before = tensor.copy(deep=True)
    sweep = select_rank(tensor, [3, 1, 2, 2], **QUICK)
    assert sweep.rank == 2
    assert sweep.table.index.tolist() == [1, 2, 3]
    assert sweep.table.notna().all(axis=None)
    assert tensor.identical(before)


def test_a_plain_array_gives_the_same_table_for_a_seed_in_any_unit():
    rng = np.random.default_rng(0)
    array = tl.cp_to_tensor((None, [rng.random((n, 2)) ** 4 for n in (12, 9, 10)]))
    array *= rng.gamma(100, 0.01, array.shape)
    first, again, tiny = (
        select_rank(a, [1, 2, 3], **QUICK) for a in (array, array, array * 1e-24)
    )
    assert first.rank == tiny.rank == 2
    assert first.table.equals(again.table)
    np.testing.assert_allclose(tiny.table[:2], first.table[:2], rtol=1e-2)


def test_a_half_without_signal_counts_as_unreliable():
    tensor = planted(1, n_subjects=2)
    tensor[1] = 0
    with pytest.warns(RuntimeWarning, match="no common response"):
        sweep = select_rank(tensor, [1, 2], **QUICK)
    assert sweep.table["split_half"].tolist() == [0, 0]


@pytest.mark.parametrize(("ranks", "end"), [([1, 3], "largest"), ([4, 5], "smallest")])
def test_warns_at_the_end_of_the_range(ranks, end):
    with pytest.warns(RuntimeWarning, match=f"is the {end} rank tried"):
        select_rank(planted(), ranks, **QUICK)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ranks": 5}, "ranks is 5. Give two or more"),
        ({"ranks": [3]}, "Give two or more"),
        ({"ranks": range(5)}, "ranks includes 0"),
        ({"ranks": [1, 2.5]}, "ranks includes 2.5"),
        ({"ranks": range(1, 10**12)}, "ranks includes 1001"),
        ({"n_splits": 1}, "n_splits is 1"),
        ({"n_init": 0}, "n_init is 0"),
        ({"X": {"a": np.ones((2, 2, 2))}}, "each selects its own rank"),
        ({"X": np.ones((1, 4, 4, 4))}, "TrialPower"),
        ({"X": -np.ones((4, 4, 4))}, "negative"),
    ],
)
def test_refuses_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        select_rank(**{"X": np.ones((4, 4, 4))} | arguments)


def test_the_plot_shows_the_table_and_marks_the_rank(sweep):
    figure = sweep.plot()
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    np.testing.assert_array_equal(
        lines["Fitted"].get_ydata(), sweep.table["relative_error"]
    )
    np.testing.assert_array_equal(
        lines["Split halves"].get_ydata(), sweep.table["split_half"]
    )
    assert all(list(ax.lines[-1].get_xdata()) == [3, 3] for ax in figure.axes)


def test_a_runaway_criterion_does_not_flatten_the_plot(sweep):
    table = sweep.table.assign(restart_similarity=np.nan)
    table.loc[6, ["held_out_error", "core_consistency"]] = 1e6, -1e9
    figure, axes = plt.subplots(1, 4)
    assert RankSweep(3, table).plot(axes=axes) is figure
    assert axes[0].get_ylim()[1] < 2
    assert axes[3].get_ylim()[0] > -10
    with pytest.raises(ValueError, match="axes must hold 4"):
        sweep.plot(axes=axes[:2])


def test_the_pca_plot_agrees_with_scikit_learn():
    sites = {"_a $x^$": planted(), "b": planted(2, seed=1)}
    (ax,) = plot_pca(sites).axes
    ax.figure.canvas.draw()
    texts = ax.get_legend().get_texts()
    for tensor, line, text in zip(sites.values(), ax.lines[:2], texts, strict=True):
        unfolding = tensor.transpose(..., "frequency").data.reshape(-1, 14)
        expected = PCA().fit(unfolding).explained_variance_ratio_.cumsum()
        np.testing.assert_allclose(line.get_ydata(), 100 * expected)
        assert text.get_text().endswith(
            f"rank {PCA(0.95).fit(unfolding).n_components_}"
        )
    with pytest.raises(ValueError, match="no mode named 'frequency'"):
        plot_pca(np.ones((3, 3, 3)))


def test_a_rank_is_lowered_only_if_it_loses_nothing_but_the_floor():
    profiles = unit_rows(np.vstack([np.eye(2, 10), np.ones(10)]))  # the last is flat
    three = Model(np.full(3, 0.5), [profiles] * 3)
    assert without_floor(3, {3: three, 2: three.take([1, 0])}) == 2
    assert without_floor(3, {3: three, 2: three.take([0, 2])}) == 3
    assert without_floor(2, {2: three.take([0, 1]), 1: three.take([0])}) == 2
    assert without_floor(3, {3: three}) == 3
