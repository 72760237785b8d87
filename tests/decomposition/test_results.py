import csv

import matplotlib.pyplot as plt
import mne
import numpy as np
import pandas as pd
import pytest

from mne_fcncp import FCNCP, ITPC, NCP, read_fcncp
from mne_fcncp.federation.fcncp.settings import Settings

NAMES = ["a/b", "<b>x</b>", "=SUM(A1)", "Jyväskylä", "content", ".", "", "-1"]


def assert_same(first, second):
    assert type(first) is type(second) or np.isscalar(first) or isinstance(first, range)
    if isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second)
    elif isinstance(first, mne.Info):
        np.testing.assert_equal(first.to_json_dict(), second.to_json_dict())
    elif isinstance(first, dict):
        assert list(first) == list(second) or set(first) == set(second)
        for key in first:
            assert_same(first[key], second[key])
    elif hasattr(first, "__dict__"):
        assert_same(vars(first), vars(second))
    else:
        np.testing.assert_array_equal(first, second)


def test_saved_model_comes_back_whole(fitted, recordings, tmp_path):
    fitted.save(tmp_path / "a-fcncp.h5")
    read = read_fcncp(tmp_path / "a-fcncp.h5")
    assert_same(fitted, read)
    subject = recordings.sites["site_1"][:1]
    np.testing.assert_array_equal(read.transform(subject), fitted.transform(subject))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fitted.save(tmp_path / "a-fcncp.h5")


def test_meg_with_eeg_and_a_site_without_montage_survive_saving(data_path, tmp_path):
    evoked = mne.read_evokeds(next((data_path / "meg-eeg").glob("*ave.fif*")), 0)
    evoked.pick(["meg", "eeg"], exclude="bads")
    rng = np.random.default_rng(0)

    def subject():
        noise = rng.standard_normal((6, *evoked.data.shape))
        data = evoked.data + noise * evoked.data.std(axis=1, keepdims=True)
        return mne.EpochsArray(data, evoked.info, tmin=evoked.tmin)

    sites = {"both": [subject()], "bare": [subject().pick("eeg").set_montage(None)]}
    measure = ITPC([10, 15, 20], times=[0, 0.05, 0.1, 0.15], debias=True)
    model = FCNCP(1, 1, measure=measure, random_state=0).fit(sites)
    model.save(tmp_path / "model-fcncp.h5")
    loaded = read_fcncp(tmp_path / "model-fcncp.h5")
    features = loaded.transform(sites["both"])
    assert features.shape == (1, len(sites["bare"][0].ch_names))
    np.testing.assert_allclose(
        features, model.transform(sites["both"]), equal_nan=False
    )
    figures = {site: loaded.components_[site].plot(show=False) for site in sites}
    plt.close("all")
    maps = {ax.get_title() for ax in figures["both"].axes if ax.images}
    assert maps >= {"EEG", "Gradiometers", "Magnetometers"}
    texts = figures["bare"].findobj(plt.Text)
    assert any("set_montage" in text.get_text() for text in texts)


def test_saved_ncp_of_a_plain_array(study, tmp_path):
    model = NCP(2, sparsity={1: 0.01}, random_state=np.random.default_rng(0))
    model.fit(study.sites["site_1"].to_numpy()).save(tmp_path / "a.h5")
    assert_same(
        model.set_params(random_state=model.seed_), read_fcncp(tmp_path / "a.h5")
    )


@pytest.mark.slow
def test_names_stay_text(study, tmp_path):
    tensor = study.sites["site_1"].assign_coords(subject=NAMES)
    model = FCNCP(2, 1, n_init=1, tol=1e-4).fit(dict.fromkeys(NAMES, tensor))
    model.save(tmp_path / "a.h5")
    read = read_fcncp(tmp_path / "a.h5")
    assert list(read.components_) == NAMES
    assert_same(model, read)
    read.components_["a/b"].to_csv(tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as file:
        labels = [row["label"] for row in csv.DictReader(file)]
    assert labels[:4] == ["a/b", "<b>x</b>", "'=SUM(A1)", "Jyväskylä"]
    assert "<b>x" not in model._repr_html_()


def test_component_as_tfr_is_its_part_of_the_tensor(fitted):
    components = fitted.components_["site_1"]
    whole = components.to_cp().to_tensor().mean(axis=0)
    name = components.coords["condition"][1]
    tfrs = [components.to_tfr(r, condition=name) for r in range(4)]
    np.testing.assert_allclose(sum(tfr.data for tfr in tfrs), whole[1])
    np.testing.assert_allclose(
        sum(components.to_tfr(r).data for r in range(4)), whole.mean(axis=0)
    )
    np.testing.assert_allclose(tfrs[0].times, fitted.coords_["time"])
    assert tfrs[0].plot(picks=[0], show=False)
    with pytest.raises(ValueError, match=r"no condition 'up'. Choose"):
        components.to_tfr(0, condition="up")
    with pytest.raises(ValueError, match="from 0 to 3"):
        components.to_tfr(4)


def test_topography_as_evoked(fitted, recordings):
    components = fitted.components_["site_2"]
    evoked, row = components.to_evoked(1), components.summary().loc[1]
    np.testing.assert_array_equal(
        evoked.data[:, 0], components.factors["channel"][:, 1]
    )
    channel, latency = evoked.get_peak()
    assert channel == row["peak_channel"]
    assert latency == pytest.approx(row["peak_time"], abs=1 / evoked.info["sfreq"])
    source = recordings.sites["site_2"][0].info["chs"][5]["loc"]
    np.testing.assert_array_equal(evoked.info["chs"][5]["loc"], source)
    assert evoked.plot_topomap(times=evoked.times, show=False)


def test_tidy_table_holds_every_loading(fitted):
    components = fitted.components_["site_1"]
    table = components.to_data_frame()
    for mode, factor in components.factors.items():
        wide = table[table["mode"] == mode].pivot(
            index="label", columns="component", values="loading"
        )
        np.testing.assert_array_equal(wide.loc[components.coords[mode]], factor)


def test_estimator_and_study_file_have_the_same_defaults():
    assert Settings.from_parameters(FCNCP(random_state=0).get_params()) == Settings()
