import mne
import numpy as np
import pytest

from mne_fcncp import FCNCP, NCP, JointNCP
from mne_fcncp.inputs.channels import sensor_positions
from mne_fcncp.tensors.labelled import label_tensor
from mne_fcncp.viz import view_of
from mne_fcncp.viz.report.cautions import map_agreement

FREQS, TIMES = np.arange(4.0, 24), np.arange(24) / 24
FRONT, BACK = [0, 0.08, 0.08], [0, -0.08, 0.08]


def site(place, subjects=(1, 1, 1, 1), frequency=10, montage="biosemi32"):
    """A tensor of one response."""
    cap = mne.channels.make_standard_montage(montage)
    info = mne.create_info(cap.ch_names, 100, "eeg").set_montage(cap)
    distances = np.linalg.norm(sensor_positions(info)[1] - place, axis=1)
    profiles = [
        np.array(subjects, float),
        np.exp(-((distances / 0.06) ** 2)),
        np.exp(-(((FREQS - frequency) / 2) ** 2)),
        np.exp(-(((TIMES - 0.5) / 0.08) ** 2)),
    ]
    axes = {"subject": [*"abcd"][: len(subjects)], "channel": info.ch_names}
    axes |= {"frequency": FREQS, "time": TIMES}
    return label_tensor(np.einsum("s,c,f,t->scft", *profiles), axes, "ITPC", info)


def fit(**sites):
    return FCNCP(1, 1, n_init=2, tol=1e-4, random_state=0).fit(sites)


def warned(model):
    return dict(view_of(model).cautions()[["warning", "explanation"]].to_numpy())


@pytest.mark.parametrize("montage", ["biosemi32", "GSN-HydroCel-65_1.0", "biosemi128"])
def test_maps_are_compared_by_place_whatever_the_channels_names(montage):
    assert not warned(fit(a=site(FRONT), b=site(FRONT, montage=montage)))
    found = warned(fit(a=site(FRONT), b=site(BACK, montage=montage)))
    assert list(found) == ["scalp maps disagree between sites"]


def test_map_agreement_is_the_mean_correlation_with_the_other_sites():
    model = fit(a=site(FRONT), b=site([0.03, 0.07, 0.08]), c=site(BACK))
    maps = [own.factors["channel"][:, 0] for own in model.components_.values()]
    expected = (np.corrcoef(maps).sum(axis=0) - 1) / 2
    np.testing.assert_allclose(map_agreement(model.record_).loc[0], expected)


def test_a_withheld_map_does_not_hide_that_the_others_disagree():
    model = fit(a=site(FRONT), b=site(BACK), c=site(BACK))
    maps = model.record_.maps
    maps["c"] = maps["c"] * np.nan
    r = np.corrcoef(maps["a"][0], maps["b"][0])[0, 1]
    np.testing.assert_allclose(map_agreement(model.record_).loc[0], [r, r, np.nan])
    assert "scalp maps disagree between sites" in warned(model)


def test_one_odd_site_of_many_is_the_one_named():
    model = fit(**dict.fromkeys("abcd", site(FRONT)), odd=site(BACK))
    (text,) = warned(model).values()
    assert (
        text.split(". ")[0].endswith(" at odd") and " at a" not in text.split(". ")[0]
    )


def test_one_subjects_component_is_named_unless_the_site_has_two():
    carried, pair = site(FRONT, (1, 9, 1, 1)), site(FRONT, (1, 2))
    assert "At b, one" in warned(fit(a=pair, b=carried))["one subject carries it"]
    alone = NCP(1, random_state=0).fit(carried)
    assert "Subject b has" in warned(alone)["one subject carries it"]
    joint = JointNCP(1, random_state=0).fit({"x": pair, "y": carried})
    assert "Subject b at y has" in warned(joint)["uneven across subjects"]
    sites = {"x": site(BACK, (1, 2), 20), "y": site(FRONT, (0, 9, 0, 0))}
    joint = JointNCP(1, random_state=0).fit(sites)
    assert "Subject b at y has" in warned(joint)["one subject carries it"]


def test_a_forced_match_and_a_peak_at_the_edge_are_warned_of():
    forced = warned(fit(a=site(FRONT, frequency=8), b=site(FRONT, frequency=18)))
    assert "match no better than chance" not in warned(fit(a=site(BACK), b=site(BACK)))
    assert "match no better than chance" in forced
    edge = warned(fit(a=site(FRONT, frequency=3), b=site(FRONT, frequency=3)))
    assert "beyond 4 Hz" in edge["peaks at the edge of the frequency axis"]


def test_components_of_noise_do_not_reproduce():
    noise = np.random.default_rng(0).random((8, 9, 10))
    model = NCP(6, n_init=3, tol=1e-3, random_state=0).fit(noise)
    unstable = (
        view_of(model).cautions().query("warning == 'does not reproduce'")["component"]
    )
    low = model.summary()["restart_stability"] < 0.7
    assert low.any() and unstable.tolist() == np.flatnonzero(low).tolist()
