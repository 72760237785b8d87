import mne
import numpy as np
import pytest

from mne_fcncp.artifacts import TensorDenoiser, relative_rmse


def add_eog(raw, signal):
    info = mne.create_info(["VEOG"], raw.info["sfreq"], "eog")
    return raw.add_channels([mne.io.RawArray(signal[None], info)])


def test_an_eog_channel_guides_the_search_and_is_not_changed(
    case, denoiser, fit_blinks
):
    raw = add_eog(case.raw, -case.train)
    guided = fit_blinks(raw)
    found, scores = guided.find_bads_eog(raw, "VEOG")
    assert set(found) == set(denoiser.exclude)
    assert scores[found[0]] < -0.95
    assert guided.summary().label[found[0]] == "eog"
    np.testing.assert_array_equal(guided.apply(raw).get_data("VEOG")[0], -case.train)


def test_a_flat_eog_channel_is_passed_over_unless_named(case, denoiser):
    raw = add_eog(case.raw, np.full(case.raw.n_times, 1e-3))
    assert denoiser.find_bads_eog(raw)[0] == denoiser.exclude
    with pytest.raises(ValueError, match="'VEOG' is constant"):
        denoiser.find_bads_eog(raw, "VEOG")


def test_frontal_channels_are_known_by_name_or_position(case, fit_blinks):
    assert fit_blinks(case.raw.copy().set_montage(None)).exclude
    case.raw.rename_channels(
        {name: f"E{i}" for i, name in enumerate(case.raw.ch_names)}
    )
    assert fit_blinks(case.raw).exclude
    denoiser = TensorDenoiser(random_state=0).fit(case.raw.set_montage(None))
    with pytest.raises(ValueError, match="Name a channel near the eyes"):
        denoiser.find_bads_eog(case.raw)
    assert denoiser.find_bads_eog(case.raw, "E0")[0]
    assert denoiser.find_bads_eog(add_eog(case.raw, case.train))[0]


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_found_in_clean_eeg(simulate, fit_blinks, seed):
    raw = simulate(blinks=0, seed=seed).raw
    denoiser = fit_blinks(raw, n_components=8)
    assert denoiser.exclude == []
    assert denoiser.find_bads_line(raw)[0] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line_freq", "mains", "seed", "epoched"),
    [
        (60, 2e-5, 0, False),
        (60, 2e-5, 0, True),
        (50, 2e-4, 0, True),
        (50, 3e-6, 1, False),
    ],
)
def test_mains_with_a_phase_per_channel_is_removed(
    simulate, fit_blinks, line_freq, mains, seed, epoched
):
    case = simulate(mains=mains, line_freq=line_freq, seed=seed)
    inst = mne.make_fixed_length_epochs(case.raw, 1) if epoched else case.raw
    denoiser = fit_blinks(inst, n_components=8)
    lines, _ = denoiser.find_bads_line(inst)
    assert not set(lines) & set(denoiser.exclude)
    cleaned = denoiser.apply(case.raw.copy(), exclude=lines)
    wave = np.exp(2j * np.pi * line_freq * cleaned.times)
    before, after = (np.linalg.norm(r.get_data() @ wave) for r in (case.raw, cleaned))
    assert after < 0.02 * before
    assert relative_rmse(case.clean, cleaned) < 0.3
    assert denoiser.find_bads_line(inst, 110 - line_freq)[0] == []


def test_pulses_that_peak_at_the_back_are_not_blinks(case, fit_blinks):
    dipole = np.linspace(-0.3, 1, 20)  # from Fp1 to O2
    data = case.clean.get_data() + np.outer(dipole, case.train)
    raw = mne.io.RawArray(data, case.raw.info)
    found, scores = fit_blinks(raw).find_bads_eog(raw)
    assert np.abs(scores).max() > 0.5
    assert found == []


def test_line_search_needs_the_frequency_among_those_fitted(case, fit_blinks):
    with pytest.raises(ValueError, match=r"50 or 60 Hz.*among freqs"):
        fit_blinks(case.raw, freqs=[2, 4, 8]).find_bads_line(case.raw)
    filtered = case.raw.filter(None, 30)
    assert fit_blinks(filtered).find_bads_line(filtered)[0] == []


def test_real_mains_falls_to_the_level_of_its_neighbours(data_path):
    raw = mne.io.read_raw_edf(next(data_path.rglob("S005R04.edf")), preload=True)
    denoiser = TensorDenoiser(random_state=0).fit(raw.crop(0, 60))
    cleaned = denoiser.apply(raw.copy(), exclude=denoiser.find_bads_line(raw)[0])
    before, after = (
        r.compute_psd(n_fft=160).get_data().mean(0) for r in (raw, cleaned)
    )
    assert before[60] > 100 * before[55]
    assert after[60] < 3 * before[55]
    assert after[2:30].sum() == pytest.approx(before[2:30].sum(), rel=0.05)
