import warnings

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP
from mne_fcncp.datasets import simulate_epochs, simulate_tensors
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.local_run import run_sites
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.federation.joint import local_run as joint_run
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.tensors.labelled import label_tensor


@pytest.fixture(scope="session")
def study():
    """Two sites with two shared components and a private one each."""
    return simulate_tensors(2, 2, 1, 4, random_state=0)


@pytest.fixture(scope="session")
def model(study):
    return FCNCP(3, 2, n_init=2, n_resamples=1, random_state=0).fit(study.sites)


@pytest.fixture(scope="session")
def rough_fit():
    """Fit for a few steps only, where just the shapes matter."""

    def fit(estimator, data):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return estimator.set_params(n_init=1, max_iter=3, random_state=0).fit(data)

    return fit


@pytest.fixture(scope="session")
def components_on(rough_fit):
    """Components of a random tensor with the given axes."""

    def decompose(axes, info=None, rank=1):
        values = np.random.default_rng(0).random([len(a) for a in axes.values()])
        tensor = label_tensor(values**4, axes, "Power", info)
        return rough_fit(NCP(rank), tensor).components_

    return decompose


@pytest.fixture(scope="session")
def partial_models(study):
    """What the coordinator and one site each hold after a run across machines."""
    settings = Settings(n_components=2, n_shared=1, n_init=1, tol=1e-4)
    coordinator = Coordinator(settings, list(study.sites))
    sites = [Site(name, tensor, settings) for name, tensor in study.sites.items()]
    run_sites(coordinator, sites, "in_process")
    return {
        "coordinator": FCNCP(**settings.to_parameters())._adopt(
            settings, None, coordinator, []
        ),
        "site": FCNCP(**settings.to_parameters())._adopt(
            settings, None, None, sites[:1]
        ),
    }


@pytest.fixture(scope="session")
def joint_models():
    """One run as each party holds it. "front" cannot see the response at Oz."""
    options = {"n_trials": 20, "sfreq": 100, "snr": 1.5, "montage": "biosemi16"}
    first, second, third = simulate_epochs(
        3, 2, [1, 0, 0], 3, random_state=0, **options
    ).sites.values()
    frontal = ["Fp1", "Fp2", "F3", "Fz", "F4"]
    sites = {"Oslo": first, "<b>$a$": second, "front": [e.pick(frontal) for e in third]}
    measure = ITPC(range(4, 29, 2), times=np.arange(0, 0.9, 0.05), debias=True)
    settings = JointSettings(tol=1e-5)
    coordinator = JointCoordinator(settings, list(sites))
    measure, members, _ = joint_run.make_sites(sites, measure, None)
    joint_run.run_sites(coordinator, members, "in_process")
    parties = {
        "all": (coordinator, members),
        "coordinator": (coordinator, []),
        "site": (None, members[:1]),
    }
    return {
        who: JointNCP(tol=1e-5)._adopt(settings, measure, *party)
        for who, party in parties.items()
    } | {"data": sites}


@pytest.fixture(scope="session")
def assert_tidy():
    """Check that no panel's labels touch another's, or leave the figure."""

    def check(figure):
        figure.draw_without_rendering()
        boxes = [ax.get_tightbbox(bbox_extra_artists=[]) for ax in figure.axes]
        boxes += [text.get_window_extent() for text in figure.texts]
        boxes += [
            text.get_window_extent()
            for ax in figure.axes
            for text in ax.texts
            if text.get_weight() == "bold"
        ]
        boxes += [legend.get_window_extent() for legend in figure.legends]
        page = figure.bbox.padded(1)
        for n, box in enumerate(boxes):
            assert page.contains(*box.min) and page.contains(*box.max), n
            assert not box.padded(-1).count_overlaps(boxes[:n]), n

    return check
