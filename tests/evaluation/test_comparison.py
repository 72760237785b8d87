import socket

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import binom

from mne_fcncp import FCNCP, ITPC, NCP, read_fcncp
from mne_fcncp.datasets import simulate_epochs, simulate_tensors
from mne_fcncp.evaluation import compare_conditions, compare_groups

GROUPS = np.repeat(["control", "patient"], 6)
CONDITIONS = ["left", "right", "rest"]
QUICK = {"n_permutations": 999, "random_state": 0}


def planted(gain=None, n_conditions=2, seed=0):
    """Return a tensor of three components, strongest first, and their true scores."""
    rng = np.random.default_rng(seed)
    sizes = {"n_channels": 8, "n_freqs": 12, "n_times": 14}
    study = simulate_tensors(
        1, 0, 3, 12, n_conditions=n_conditions, random_state=seed, **sizes
    )
    scores = rng.uniform(0.85, 1.15, (12, n_conditions, 3)) * [4, 2, 1]
    if gain is not None:
        scores[*gain, 1] *= 1.6
    profiles = [study.truth["site_1"][m] for m in ("channel", "frequency", "time")]
    values = np.einsum("scr,er,fr,tr->sceft", scores, *profiles)
    tensor = study.sites["site_1"].copy(
        data=values * rng.gamma(2500, 1 / 2500, values.shape)
    )
    return tensor.assign_coords(condition=CONDITIONS[:n_conditions]), scores


def fit(tensor, rank=3):
    return NCP(rank, n_init=2, random_state=0).fit(tensor).components_


def found(result):
    return result.table.index[result.table["p_corrected"] < 0.05].tolist()


@pytest.fixture(scope="module")
def study():
    tensor, _ = planted(np.s_[:, 0])
    return fit(tensor), tensor


def test_finds_a_condition_effect_in_its_component_only(study):
    result = compare_conditions(*study, **QUICK)
    scores = planted(np.s_[:, 0])[1]
    assert found(result) == [1]
    assert result.scores.dims == ("subject", "condition", "component")
    np.testing.assert_allclose(result.scores, scores, rtol=0.04)
    np.testing.assert_allclose(
        result.table["mean_left"], scores[:, 0].mean(0), rtol=0.03
    )
    difference = scores[:, 0, 1] - scores[:, 1, 1]
    expected = difference.mean() / difference.std(ddof=1)
    assert result.table["effect_size"][1] == pytest.approx(expected, rel=0.15)
    assert result.table["congruence"].min() > 0.99
    assert result.table.equals(compare_conditions(*study, **QUICK).table)


def test_the_order_of_conditions_sets_the_sign(study):
    result = compare_conditions(*study, ["right", "left"], **QUICK)
    assert result.table["statistic"][1] < -5


def test_three_conditions_and_a_choice_among_them():
    tensor, _ = planted(np.s_[:, 2], n_conditions=3)
    components = fit(tensor)
    result = compare_conditions(components, tensor, **QUICK)
    assert found(result) == [1]
    assert result.method.startswith("Repeated-measures F")
    assert found(compare_conditions(components, tensor, CONDITIONS[:2], **QUICK)) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The components .* are not tested")
def test_profiles_fitted_to_noise_are_circular_and_the_refit_is_not():
    circular = blind = 0
    for seed in range(20):
        noise = np.random.default_rng(seed).random((16, 2, 8, 8, 8))
        tensor = xr.DataArray(noise, dims=["subject", "condition", "a", "b", "c"])
        components = NCP(4, n_init=1, tol=1e-5, random_state=0).fit(tensor).components_
        blind += bool(found(compare_conditions(components, tensor, **QUICK)))
        own = compare_conditions(components, tensor, refit=False, **QUICK)
        circular += bool(found(own))
    assert blind <= binom.ppf(0.99, 20, 0.05) < circular


def test_swapping_conditions_within_subjects_only_swaps_their_scores(study):
    components, tensor = study
    swapped = tensor.copy(deep=True)
    swapped.data[::2] = tensor.data[::2, ::-1]
    expected = compare_conditions(components, tensor, **QUICK).scores.to_numpy()
    scores = compare_conditions(fit(swapped), swapped, **QUICK).scores.to_numpy()
    np.testing.assert_allclose(scores[::2, ::-1], expected[::2], rtol=2e-3)
    np.testing.assert_allclose(scores[1::2], expected[1::2], rtol=2e-3)


def test_a_component_that_does_not_come_back_is_not_tested():
    tensor, _ = planted()
    other = fit(planted(seed=1)[0])
    with pytest.warns(RuntimeWarning, match="are not tested"):
        result = compare_conditions(other, tensor, **QUICK)
    lost = result.table["congruence"] < 0.8
    assert lost.any()
    assert result.table["p_corrected"].isna().equals(lost)
    assert result.scores[..., lost.to_numpy()].isnull().all()


def test_finds_a_group_effect_and_an_interaction():
    tensor, _ = planted(np.s_[6:, :])
    components, contrast = fit(tensor), {"left": 1, "right": -1}
    result = compare_groups(components, tensor, GROUPS, **QUICK)
    assert found(result) == [1]
    assert result.table["effect_size"][1] < -3
    assert result.scores["group"].to_numpy().tolist() == GROUPS.tolist()
    assert not found(
        compare_groups(components, tensor, GROUPS, contrast=contrast, **QUICK)
    )
    tensor, _ = planted(np.s_[6:, 0])
    components = fit(tensor)
    for contrast, expected in (({"left": 1, "right": -1}, [1]), ({"right": 1}, [])):
        result = compare_groups(components, tensor, GROUPS, contrast=contrast, **QUICK)
        assert found(result) == expected


def test_trials_of_a_plain_array_can_be_compared():
    trials = planted(np.s_[6:, :])[0].to_numpy()[:, 0]
    components = fit(trials)
    assert found(compare_groups(components, trials, [0] * 6 + [1] * 6, **QUICK)) == [1]
    with pytest.raises(ValueError, match="condition to compare_groups"):
        compare_conditions(components, trials)


def test_the_order_of_modes_and_channels_does_not_matter(study):
    components, tensor = study
    shuffled = tensor[:, :, ::-1].transpose("time", "condition", "channel", ...)
    expected = compare_conditions(components, tensor, **QUICK).table
    table = compare_conditions(components, shuffled, **QUICK).table
    pd.testing.assert_frame_equal(table, expected, rtol=1e-2)


def test_subjects_that_lack_a_condition_or_a_group_are_left_out(study):
    components, tensor = study[0], study[1].copy(deep=True)
    tensor[2, 1] = tensor[4, :, 3] = np.nan
    tensor.attrs["missing"] = "mask"
    with pytest.warns(RuntimeWarning, match=r"lack of a condition: 1 .* \['3'\]"):
        assert found(compare_conditions(components, tensor, **QUICK)) == [1]
    with pytest.warns(RuntimeWarning, match=r"\['1', '3'\]"):
        result = compare_groups(components, tensor, [None, *GROUPS[1:]], **QUICK)
    expected = result.scores[[1, 3, 4, 5]].mean(["subject", "condition"])
    np.testing.assert_allclose(result.table["mean_control"], expected)


def test_says_when_there_are_too_few_subjects_for_significance(study):
    with pytest.warns(RuntimeWarning, match="No p-value can fall below 0.0625"):
        result = compare_conditions(study[0], study[1][:5], **QUICK)
    assert result.table["p_value"][1] == 2 / 32


def test_warns_that_unequal_trial_counts_can_pass_for_an_effect(study):
    counts = np.where(GROUPS == "control", 40, 20)[:, None] * [1, 2]
    tensor = study[1].assign_coords(n_trials=(("subject", "condition"), counts))
    tensor.attrs["measure"] = "Debiased ITPC"
    with pytest.warns(RuntimeWarning, match="'left': 30.0, 'right': 60.0"):
        compare_conditions(study[0], tensor, **QUICK)
    with pytest.warns(RuntimeWarning, match="'control': 60.0, 'patient': 30.0"):
        compare_groups(study[0], tensor, GROUPS, **QUICK)


def test_counts_that_differ_by_chance_keep_their_p_values(study):
    def interaction(left):
        counts = np.column_stack([left, 45 - np.array(left)])
        tensor = study[1].assign_coords(n_trials=(("subject", "condition"), counts))
        tensor.attrs["measure"] = "Debiased ITPC"
        contrast = {"left": 1, "right": -1}
        return compare_groups(study[0], tensor, GROUPS, contrast=contrast, **QUICK)

    with pytest.warns(RuntimeWarning, match=r"'control': \[23.0, 22.0\].*than chance"):
        chance = interaction([24, 21, 24, 23, 22, 24, 21, 24, 21, 22, 23, 21])
    with pytest.warns(RuntimeWarning, match="no p-values"):
        caused = interaction([23] * 6 + [22] * 6)
    assert chance.table["p_value"].notna().all()
    assert caused.table["p_value"].isna().all()


@pytest.mark.slow
def test_a_site_tests_its_files_with_a_saved_model_and_no_network(
    tmp_path, monkeypatch
):
    sizes = {"n_trials": 20, "montage": "biosemi16", "sfreq": 80.0}
    sites = simulate_epochs(2, 1, 0, [8, 2], snr=2, random_state=0, **sizes).sites
    files = [tmp_path / f"sub-{n:02}_task-cue-epo.fif" for n in range(8, 0, -1)]
    for epochs, file in zip(sites["site_1"], files, strict=True):
        epochs.save(file)
    rows = [f"sub-{n:02}\t{'ab'[n > 4]}\n" for n in range(1, 10)]
    (tmp_path / "participants.tsv").write_text("participant_id\tarm\n" + "".join(rows))
    measure = ITPC(range(4, 12), times=np.arange(0, 0.5, 0.05), debias=True)
    FCNCP(1, 1, measure=measure, random_state=0).fit(sites).save(tmp_path / "m.h5")
    components = read_fcncp(tmp_path / "m.h5").components_["site_1"]
    monkeypatch.delattr(socket, "socket")
    result = compare_groups(components, files, tmp_path, column="arm")
    listed = compare_groups(components, sites["site_1"], list("bbbbaaaa"))
    pd.testing.assert_frame_equal(result.table, listed.table, rtol=1e-3)
    assert compare_conditions(components, files).table["kind"].tolist() == ["shared"]


def test_names_stay_text_in_html_and_csv(study, tmp_path):
    result = compare_groups(*study, ["<b>", "=SUM(é"] * 6, **QUICK)
    assert "<b>" not in result._repr_html_()
    assert "mean_<b>" in repr(result)
    result.to_csv(tmp_path / "groups.csv")
    table = pd.read_csv(tmp_path / "groups.csv", index_col="component")
    np.testing.assert_allclose(table["mean_=SUM(é"], result.table["mean_=SUM(é"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": GROUPS[:5]}, r"groups has the shape \(5,\).*each of the 12"),
        ({"groups": ["a"] * 12}, "sizes {'a': 12}"),
        ({"groups": np.arange(12.5, 24), "continuous": False}, "continuous"),
        ({"contrast": {"up": 1}}, r"contrast names \['up'\].*'left', 'right'"),
        ({"contrast": ["left"]}, "dict of condition -> weight"),
        ({"contrast": {"left": np.nan}}, "dict of condition -> weight"),
        ({"n_permutations": 10**9}, "n_permutations is 1000000000"),
    ],
)
def test_refuses_bad_groups(study, arguments, message):
    with pytest.raises(ValueError, match=message):
        compare_groups(*study, **{"groups": GROUPS} | arguments)


def test_refuses_bad_conditions_and_models(study):
    components, tensor = study
    for conditions in ("left", ["left", "left"], ["left", "up"]):
        with pytest.raises(ValueError, match=r"at least 2 of \['left', 'right'\]"):
            compare_conditions(components, tensor, conditions)
    with pytest.raises(ValueError, match="1 of the subjects"):
        compare_conditions(components, tensor[:1])
    with pytest.raises(ValueError, match="X has the modes"):
        compare_conditions(components, tensor[0])
    with pytest.raises(TypeError, match=r"model\.components_\[site\]"):
        compare_conditions({"oslo": components}, tensor)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(The components .* are not tested|No p-value can)")
def test_a_response_that_the_refit_splits_is_scored_whole():
    simulation = simulate_epochs(1, 1, 0, montage="biosemi16", random_state=0)
    tensor = ITPC(range(4, 13), debias=True).fit_transform(simulation.sites["site_1"])
    means = []
    for rank in (1, 3):
        model = NCP(rank, random_state=0).fit(tensor)
        scores = compare_conditions(model, tensor, random_state=0).scores
        means.append(scores.mean(["subject", "condition"]).max().item())
    assert means[1] > 0.85 * means[0]
