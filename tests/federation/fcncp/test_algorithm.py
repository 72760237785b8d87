import copy

import numpy as np
import pytest
import scipy.linalg
import tensorly as tl
from scipy.optimize import nnls

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.messaging.transports.in_process import run


@pytest.fixture(scope="module")
def study():
    return simulate_tensors(
        3,
        2,
        1,
        [3, 4, 5],
        n_channels=6,
        n_freqs=10,
        n_times=12,
        noise=0.3,
        random_state=0,
    )


def pooled_fit(tensors, factors, counts):
    """Equation 1 by alternating NNLS, with every tensor in hand."""
    for _ in range(150):
        for n in range(5):
            designs = [tl.tenalg.khatri_rao(f, skip_matrix=n) for f in factors]
            unfolded = [tl.unfold(tensor, n) for tensor in tensors]
            L = counts.get(n, 0)
            if not L:
                for f, design, rows in zip(factors, designs, unfolded, strict=True):
                    f[n] = np.array([nnls(design, row)[0] for row in rows])
                continue
            private = scipy.linalg.block_diag(*(design[:, L:] for design in designs))
            design = np.hstack([np.vstack([d[:, :L] for d in designs]), private])
            rows = np.array([nnls(design, row)[0] for row in np.hstack(unfolded)])
            own = np.split(rows[:, L:], len(tensors), axis=1)
            for f, columns in zip(factors, own, strict=True):
                f[n] = np.hstack([rows[:, :L], columns])
    return [tl.cp_normalize((None, f)) for f in factors]


@pytest.mark.slow
def test_exact_coupling_matches_a_pooled_solver(study):
    sites = dict(study.sites, site_2=3 * study.sites["site_2"])
    model = FCNCP(3, 2, coupling="exact", tol=0, random_state=0).fit(sites)
    tensors = [tensor.to_numpy() for tensor in sites.values()]
    starts = [[f + 0.01 for f in truth.values()] for truth in study.truth.values()]
    pooled = pooled_fit(tensors, starts, {3: 2, 4: 2})
    for components, expected in zip(model.components_.values(), pooled, strict=True):
        order = (expected.factors[3].T @ components.factors["frequency"]).argmax(axis=0)
        np.testing.assert_allclose(
            components.weights, expected.weights[order], rtol=1e-6
        )
        for found, factor in zip(
            components.factors.values(), expected.factors, strict=True
        ):
            np.testing.assert_allclose(found, factor[:, order], atol=1e-6)
        np.testing.assert_array_equal(
            components.factors["time"][:, :2], model.shared_["time"]
        )
    loss = sum(
        np.sum((t - cp.to_tensor()) ** 2) for t, cp in zip(tensors, pooled, strict=True)
    )
    energy = sum(np.sum(tensor**2) for tensor in tensors)
    assert model.history_["objective"][-1] == pytest.approx(loss / energy, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"local_sweeps": 5}, {"sparsity": {"time": 0.002, "channel": 0.002}}],
    ids=str,
)
def test_exact_objective_never_rises(study, options):
    # Sharing more than was planted gives the rounds real work.
    model = FCNCP(3, 3, coupling="exact", random_state=0)
    objective = model.set_params(**options).fit(study.sites).history_["objective"]
    assert objective[0] - objective[-1] > 1e-3
    assert np.diff(objective).max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"local_sweeps": 4}, {"alpha": 0.4}, {"alpha": 3.0}], ids=str
)
def test_elastic_coupling_ends_at_a_minimum_of_equation_3(study, options):
    model = FCNCP(3, 2, rho=0.5, tol=1e-12, random_state=0, **options).fit(study.sites)
    objective = 0
    for site, tensor in study.sites.items():
        components, array = model.components_[site], tensor.to_numpy()
        cp, energy = components.to_cp(), np.sum(array**2)
        residual = cp.to_tensor() - array
        objective += np.sum(residual**2) / energy
        for n, mode in ((3, "frequency"), (4, "time")):
            own = cp.factors[n][:, :2]
            objective += 0.25 * np.sum((own - model.shared_[mode]) ** 2)
            gradient = tl.tenalg.unfolding_dot_khatri_rao(residual, cp, n)[:, :2]
            gradient = 2 * gradient / energy + 0.5 * (own - model.shared_[mode])
            gradient -= own * np.sum(own * gradient, axis=0)  # along the unit sphere
            assert np.abs(np.minimum(own, gradient)).max() < 1e-5
    assert model.history_["objective"][-1] == pytest.approx(objective, rel=1e-9)
    mean = sum(c.factors["time"][:, :2] for c in model.components_.values())
    np.testing.assert_allclose(
        model.shared_["time"], mean / np.linalg.norm(mean, axis=0), atol=1e-5
    )


def test_rho_sets_how_close_sites_stay(study):
    def spread(rho):
        model = FCNCP(3, 2, rho=rho, random_state=0).fit(study.sites)
        own = model.components_["site_1"].factors["time"][:, :2]
        return np.linalg.norm(own - model.shared_["time"])

    assert spread(10) < 0.1 * spread(0.01)


def members(study, settings):
    sites = {name: Site(name, tensor, settings) for name, tensor in study.sites.items()}
    return Coordinator(settings, list(sites)), sites


@pytest.mark.parametrize("coupling", ["elastic", "exact"])
def test_run_restored_before_every_step_ends_the_same(study, coupling):
    settings = Settings(n_components=3, n_shared=2, coupling=coupling, n_init=2)
    whole, whole_sites = members(study, settings)
    run(whole, whole_sites)

    coordinator, sites = members(study, settings)
    while requests := coordinator.requests():
        coordinator.advance({s: sites[s].handle(r) for s, r in requests.items()})
        before = [coordinator, *sites.values()]
        coordinator, sites = members(study, settings)
        for new, old in zip([coordinator, *sites.values()], before, strict=True):
            new.set_state(copy.deepcopy(old.get_state()))
    np.testing.assert_equal(coordinator.get_state(), whole.get_state())
    np.testing.assert_equal(
        sites["site_2"].get_state(), whole_sites["site_2"].get_state()
    )


def test_messages_out_of_turn_or_shape_are_refused_and_change_nothing(study):
    coordinator, sites = members(study, Settings(n_components=3, n_shared=2, n_init=1))
    site, requests = sites["site_1"], coordinator.requests()
    coordinator.advance({name: sites[name].handle(requests[name]) for name in sites})
    select = coordinator.requests()["site_1"]
    short = {mode: rows[:1] for mode, rows in select.shared.items()}
    state = copy.deepcopy(site.get_state())
    for request in (
        m.Start(),
        m.Update(shared=select.shared, momentum=0.0, undo=False, precise=True),
        select.model_copy(update={"components": [0, 0]}),
        select.model_copy(update={"components": [0, 3]}),
        select.model_copy(update={"shared": short}),
    ):
        with pytest.raises(ProtocolError):
            site.handle(request)
    np.testing.assert_equal(site.get_state(), state)
    upload = site.handle(select)
    coordinator.check("site_1", upload)
    for reply in (
        m.Done(relative_error=0.1),
        upload.model_copy(update={"profiles": short}),
    ):
        with pytest.raises(ProtocolError):
            coordinator.check("site_1", reply)
    with pytest.raises(ProtocolError):  # exact coupling would reveal more than agreed
        site.handle(m.Contribute(shared=select.shared, mode="time"))
