import warnings

import mne
import numpy as np
import pytest

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP, Power, TrialPower
from mne_fcncp.artifacts.spectrogram import check_freqs
from mne_fcncp.viz import view_of
from mne_fcncp.viz.report.document import _warnings

AXES = {"freqs": [6, 9, 12], "n_cycles": 3, "times": [0, 0.1, 0.2]}


def with_header(epochs, **header):
    epochs.info = mne.Info.from_json_dict(epochs.info.to_json_dict() | header)
    return epochs


@pytest.mark.parametrize("measure", [ITPC, Power, TrialPower])
@pytest.mark.parametrize(
    ("band", "message"),
    [
        ((None, 7), "by a low-pass filter at 7 Hz"),
        ((8, None), "by a high-pass filter at 8 Hz"),
        ((8, 10), "high-pass filter at 8 Hz and a low-pass filter at 10 Hz"),
    ],
)
def test_a_filter_inside_the_band_is_reported(make_epochs, measure, band, message):
    filtered = make_epochs(1).filter(*band, method="iir")
    with pytest.warns(RuntimeWarning, match=message):
        measure(**AXES).fit(filtered)
    with pytest.warns(RuntimeWarning, match=f"Subject 2: .*{message}"):
        measure(**AXES).fit(make_epochs()).transform([make_epochs(), filtered])
    measure(**AXES | {"freqs": [band[0] or band[1]]}).fit(filtered)  # as advised


def test_a_decimated_tfr_keeps_its_filter(make_epochs):
    epochs = make_epochs().filter(None, 20, method="iir")
    with pytest.warns(RuntimeWarning, match="low-pass filter at 20 Hz"):
        Power().fit(epochs.compute_tfr("morlet", [10, 30], n_cycles=3, decim=5))


@pytest.mark.parametrize(
    "header",
    [
        {"lowpass": 0.0},
        {"lowpass": -1.0, "highpass": -1.0},
        {"lowpass": np.nan, "highpass": np.nan},
        {"lowpass": 1000.0},
        {"lowpass": 0.1, "highpass": 30.0},
        {"highpass": 250.0},
    ],
)
def test_a_meaningless_header_is_no_filter(make_epochs, header):
    plain, odd = make_epochs(), with_header(make_epochs(), **header)
    assert list(ITPC().fit(odd).freqs_) == list(ITPC().fit(plain).freqs_)
    assert list(check_freqs(None, odd.info)) == list(check_freqs(None, plain.info))


def test_a_cut_off_in_single_precision_does_not_cut_itself(make_epochs, tmp_path):
    with_header(make_epochs(), highpass=6.3, lowpass=12.2).save(tmp_path / "a-epo.fif")
    fitted = ITPC(**AXES | {"freqs": [6.3, 12.2]}).fit(tmp_path / "a-epo.fif")
    assert fitted.info_["lowpass"] < 12.2


@pytest.mark.parametrize("estimator", [FCNCP, JointNCP, NCP])
def test_a_site_hears_once_and_its_report_repeats_it(make_epochs, estimator):
    sites = {
        "a": [make_epochs(n) for n in range(3)],
        "<b>": [with_header(make_epochs(n), lowpass=n + 4.0) for n in range(3, 6)],
    }
    model = estimator(1, measure=ITPC(**AXES, debias=False), max_iter=2, random_state=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(sites["<b>"] if estimator is NCP else sites)
    (said,) = [str(one.message) for one in caught if "filter" in str(one.message)]
    assert "1 and 2 more" in said and "low-pass filter at 7 Hz" in said
    shown = _warnings(view_of(model))
    assert shown.count("filter at") == 1 and "low-pass filter at 7 Hz" in shown
    assert estimator is NCP or ("'<b>'" in said and "&#x27;&lt;b&gt;&#x27;," in shown)


@pytest.mark.filterwarnings("always:.*are cut by")
def test_the_commands_warn(make_epochs, kit, command, tmp_path):
    paths = [tmp_path / f"{n}-epo.fif" for n in range(3)]
    for n, path in enumerate(paths):
        with_header(make_epochs(n), lowpass=9.0).save(path)
    for words in (["join", "--check"], ["flower", "prepare", "--out", tmp_path / "n"]):
        status, text = command(*words, kit, *paths)
        assert status == 0 and text.count("low-pass filter at 9 Hz") == 1


def test_the_denoiser_warns_of_frequencies_that_were_chosen(make_epochs):
    with pytest.warns(RuntimeWarning, match="high-pass filter at 3 Hz"):
        check_freqs([2, 10], with_header(make_epochs(), highpass=3.0).info)


def test_transfer_learning_warns_of_its_band(make_epochs):
    decoding = pytest.importorskip("mne_fcncp.decoding", exc_type=ImportError)
    sites = {
        "a": make_epochs(0, 20),
        "b": with_header(make_epochs(1, 20), lowpass=20.0),
    }
    model = decoding.FederatedTransferClassifier((2,), band=(7, 35), n_rounds=1)
    with pytest.warns(RuntimeWarning, match="'b'.*low-pass filter at 20 Hz.*`band`"):
        model.fit(sites)
