import copy

import numpy as np
import pytest
import xarray as xr
from mne.utils import catch_logging

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site

SIZES = {"subject": 4, "condition": 2, "channel": 12, "frequency": 20, "time": 30}
# A response is its gain by condition, and its channel, frequency and time. This one is
# a little later in the second condition, so that a fit with room to spare splits it.
SPLIT = [((1, 0), 3, 5, 8), ((0, 1), 3, 5, 9)]


def peak(mode, at):
    return np.exp(-0.5 * ((np.arange(SIZES[mode]) - at) / 1.5) ** 2)


def tensor(responses, seed):
    rng = np.random.default_rng(seed)
    data = 0.01 * rng.random([*SIZES.values()]) ** 8
    for gains, *places in responses:
        profiles = map(peak, ["channel", "frequency", "time"], places)
        subjects = rng.uniform(0.8, 1.2, 4)
        data += np.einsum("s,c,e,f,t->sceft", subjects, gains, *profiles)
    return xr.DataArray(data, {mode: np.arange(n) for mode, n in SIZES.items()})


def two_sites(responses):
    return {"a": tensor(responses, 0), "b": tensor(responses, 1)}


def finish(settings, tensors, restore=False):
    """Run a study; with ``restore``, every site is made anew before every request."""
    coordinator = Coordinator(settings, list(tensors))
    sites = {name: Site(name, data, settings) for name, data in tensors.items()}
    while requests := coordinator.requests():
        for name, old in sites.items() if restore else ():
            sites[name] = Site(name, old.tensor, settings)
            sites[name].set_state(copy.deepcopy(old.get_state()))
        coordinator.advance({n: site.handle(requests[n]) for n, site in sites.items()})
    return coordinator, sites


@pytest.mark.parametrize("coupling", ["elastic", "exact"])
def test_a_split_response_is_shared_once_and_whole(coupling):
    sites = two_sites(SPLIT)
    model = FCNCP(2, coupling=coupling, n_init=1, random_state=0).fit(sites)
    assert model.n_shared_ == {"frequency": 1, "time": 1}
    for site, found in model.components_.items():
        whole, rest = found.summary()["strength"]
        assert whole > 0.95 and rest < 0.2
        assert found.factors["condition"][:, 0].min() > 0.6
        residual = sites[site].to_numpy() - found.to_cp().to_tensor()
        assert model.relative_error_[site] == pytest.approx(
            np.linalg.norm(residual) / np.linalg.norm(sites[site])
        )


def test_a_given_count_leaves_the_halves_apart():
    model = FCNCP(2, 1, n_init=1, random_state=0).fit(two_sites(SPLIT))
    for found in model.components_.values():
        assert found.summary()["strength"].min() > 0.6
        assert found.factors["condition"].min(axis=0).max() < 0.1


@pytest.mark.parametrize(
    "other",
    [(3, 5, 12), (3, 9, 8), (8, 5, 8)],
    ids=["later", "faster", "elsewhere on the scalp"],
)
def test_responses_that_differ_in_one_mode_only_count_twice(other):
    sites = two_sites([((1, 0.3), 3, 5, 8), ((0.3, 1), *other)])
    model = FCNCP(2, n_init=1, random_state=0).fit(sites)
    assert model.n_shared_ == {"frequency": 2, "time": 2}
    table = model.components_["a"].summary().filter(like="peak_")
    assert set(map(tuple, table.to_numpy())) == {(3, 5, 8), other}


@pytest.mark.slow
def test_the_defaults_find_the_two_shared_responses_of_simulated_epochs():
    study = simulate_epochs(random_state=4)
    model = FCNCP(random_state=4).fit(study.sites)
    assert model.n_shared_ == {"frequency": 2, "time": 2}
    for site, truth in study.truth.items():
        table = model.components_[site].summary()
        assert len(table) == 8
        for hz, latency in zip(truth["frequency"][:2], truth["latency"], strict=False):
            near = (table["peak_frequency"] - hz).abs().lt(3)
            near &= (table["peak_time"] - latency).abs().lt(0.1)
            strong = table[near & (table["strength"] > 0.1)]
            assert strong["kind"].tolist() == ["shared"]


def test_a_site_that_joined_twins_resumes_from_any_step():
    settings = Settings(n_components=2, n_init=1, random_state=0)
    whole, resumed = (finish(settings, two_sites(SPLIT), r)[1] for r in (False, True))
    np.testing.assert_equal(resumed["a"].get_state(), whole["a"].get_state())


def test_twins_that_an_earlier_release_selected_both_stay_shared():
    site = Site("a", tensor(SPLIT, 0), Settings(n_components=2, n_init=1))
    shared = site.handle(m.Start()).profiles
    upload = site.handle(m.Select(components=[1, 0], agreement=[1, 1], shared=shared))
    assert sorted(upload.profiles["time"].argmax(axis=1)) == [8, 9]


def test_sharing_nothing_logs_what_to_try_in_a_fit_and_in_a_study():
    sites = {"a": tensor([((1, 1), 3, 5, 8)], 0), "b": tensor([((1, 1), 3, 14, 20)], 1)}
    settings = Settings(n_components=1, n_init=1)
    coordinator, members = finish(settings, sites)
    for conclude in (
        lambda: FCNCP(1).fit(sites),
        lambda: FCNCP(1)._adopt(settings, None, coordinator, []),
        lambda: FCNCP(1)._adopt(settings, None, None, [members["a"]]),
    ):
        with catch_logging("warning") as log:
            conclude()
        text = log.getvalue()
        assert text.count("No component is shared") == 1
        assert all(way in text for way in ("lower rank", "fixed n_shared", "JointNCP"))
    with catch_logging("warning") as log:
        FCNCP(1, 0).fit(sites)
        FCNCP(1, verbose="error").fit(sites)
        FCNCP(2, n_init=1, random_state=0).fit(two_sites(SPLIT))
    assert not log.getvalue()
