import numpy as np
import pytest
import sklearn
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import logm
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.model_selection import cross_val_predict, cross_val_score

from mne_fcncp.decoding import FederatedTransferClassifier, simulate_imagery
from mne_fcncp.decoding.transfer import manifold, messages, network
from mne_fcncp.decoding.transfer.coordinator import TransferCoordinator
from mne_fcncp.decoding.transfer.settings import TransferSettings
from mne_fcncp.decoding.transfer.site import TransferSite
from mne_fcncp.messaging.protocol import ProtocolError

SMALL = FederatedTransferClassifier(
    (20, 8, 4), band=(7, 35), n_rounds=3, random_state=0
)


@pytest.fixture
def sites():
    return simulate_imagery(2, 16, montage=["biosemi32", "biosemi16"], random_state=0)


@pytest.mark.slow
def test_transfer_helps_a_site_with_few_trials_and_another_cap():
    gains = []
    for seed in range(3):
        caps = ["biosemi32", "biosemi32", "biosemi16"]
        train = simulate_imagery(
            3, [60, 60, 200], montage=caps, effect=0.5, random_state=seed
        )
        few = train["site_3"]
        rows = np.ravel([np.flatnonzero(few.events[:, 2] == c)[:4] for c in (1, 2)])
        train["site_3"], test = few[rows], {"site_3": few.copy().drop(rows)}
        model = FederatedTransferClassifier((12,), band=(7, 35), random_state=0)
        alone = clone(model).fit({"site_3": few[rows]}).score(test)
        gains.append(model.fit(train).score(test) - alone)
    assert np.mean(gains) > 0.03


@pytest.mark.slow
def test_the_mmd_term_aligns_the_classes(sites):
    def exact_mmd(weight):
        model = clone(SMALL).set_params(mmd_weight=weight, n_rounds=15).fit(sites)
        features, total = model.transform(sites), 0
        for code in (1, 2):
            a, b = (features[s][sites[s].events[:, 2] == code] for s in sites)
            pairs = [(a, a), (b, b), (a, b)]
            means = [np.exp(-cdist(*pair, "sqeuclidean") / 2).mean() for pair in pairs]
            total += np.dot(means, [1, 1, -2])
        return total

    assert exact_mmd(3.0) < 0.5 * exact_mmd(0.0)


def test_kernel_features_approximate_the_gaussian_kernels():
    points = np.random.default_rng(0).normal(size=(30, 10)) / np.sqrt(10)
    frequencies = torch.tensor(network.draw_frequencies(10, 0))
    features = network.kernel_features(torch.tensor(points), frequencies).numpy()
    squared = cdist(points, points, "sqeuclidean")
    exact = np.mean([np.exp(-squared / (2 * s**2)) for s in (0.5, 1, 2)], axis=0)
    assert np.abs(features @ features.T - exact).mean() < 0.06


def test_layers_are_the_matrix_logarithm_of_the_reduction():
    rng = np.random.default_rng(0)
    matrix = np.cov(rng.normal(size=(6, 40)))
    maps = [manifold.orthonormalise(rng.normal(size=s)) for s in [(6, 4), (4, 3)]]
    vector = manifold.tangent_vectors(
        torch.tensor(matrix[None]), [*map(torch.tensor, maps)]
    )
    expected = logm((maps[0] @ maps[1]).T @ matrix @ maps[0] @ maps[1])
    assert_allclose(vector[0, [0, 3, 5]].numpy(), np.diag(expected))
    assert_allclose(vector.norm().item(), np.linalg.norm(expected))


@pytest.mark.parametrize("values", [[1, 1, 1, 1], [0, 0, 0, 2], [0.5, 1, 2, 3]])
def test_gradients_are_right_at_repeated_and_rectified_eigenvalues(values):
    rng = np.random.default_rng(0)
    matrices = torch.tensor(np.diag(values)[None].astype(float))
    maps = [
        torch.tensor(manifold.orthonormalise(rng.normal(size=s)), requires_grad=True)
        for s in [(4, 3), (3, 2)]
    ]
    maps[1] = 2 * maps[1]  # else a rectified value would sit on the next layer's kink
    assert torch.autograd.gradcheck(
        lambda *m: manifold.tangent_vectors(matrices, m), maps
    )


def test_rank_deficient_trials_give_no_nan(sites):
    for epochs in sites.values():  # average reference, a bridge, and too few samples
        epochs.apply_function(lambda x: x[:, [0, 0]], picks=[0, 1], channel_wise=False)
        epochs.set_eeg_reference("average").crop(0, 0.09)
    model = clone(SMALL).set_params(dims=(16,), band=None).fit(sites)
    assert all(np.isfinite(p).all() for p in model.predict_proba(sites).values())
    assert np.isfinite(model.loss_curve_).all()


def test_maps_fit_each_cap_and_stay_orthonormal(sites):
    model = clone(SMALL).fit(sites)
    shapes = {site: [m.shape for m in maps] for site, maps in model.maps_.items()}
    assert shapes == {
        "site_1": [(32, 20), (20, 8), (8, 4)],
        "site_2": [(16, 8), (8, 4)],
    }
    for layer in model.maps_["site_1"]:
        assert_allclose(layer.T @ layer, np.eye(layer.shape[1]), atol=1e-12)


def test_the_order_of_sites_and_channels_does_not_matter(sites):
    expected = clone(SMALL).fit(sites).predict_proba(sites)
    changed = {
        site: epochs.copy().reorder_channels(epochs.ch_names[::-1])
        for site, epochs in reversed(sites.items())
    }
    found = clone(SMALL).fit(changed).predict_proba(sites)
    for site in sites:
        assert_allclose(found[site], expected[site], atol=1e-8)


def test_a_specific_site_learns_nothing_from_the_others(sites):
    own = sites["site_2"]
    model = clone(SMALL).set_params(setting="specific").fit(sites)
    alone = clone(SMALL).fit(own).predict_proba(own)
    assert_array_equal(model.predict_proba(own, "site_2"), alone)
    assert not np.allclose(clone(SMALL).fit(sites).predict_proba(own, "site_2"), alone)


@pytest.mark.slow
def test_a_socket_rehearsal_gives_the_same_model(sites):
    expected = clone(SMALL).fit(sites)
    found = clone(SMALL).set_params(transport="socket").fit(sites)
    assert_allclose(found.shared_layer_, expected.shared_layer_, rtol=0, atol=1e-10)
    for site, values in expected.predict_proba(sites).items():
        assert_allclose(found.predict_proba(sites)[site], values, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_flat_trials_with_sites_work_in_cross_validation(sites):
    X = [epochs[i] for i in range(16) for epochs in sites.values()]
    y = np.array([trial.events[0, 2] for trial in X])
    names = np.tile(list(sites), 16)
    labels = {site: epochs.events[:, 2] for site, epochs in sites.items()}
    keyed = clone(SMALL).fit(sites, labels)
    flat = clone(SMALL).fit(X, y, names).predict_proba(X, names)
    assert_allclose(flat[1::2], keyed.predict_proba(sites)["site_2"])
    everything = [(np.arange(32), np.arange(32))]
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(SMALL, X, y, cv=everything, params={"sites": names})
        with pytest.raises(ValueError, match="cross_val_predict do not pass sites"):
            cross_val_predict(SMALL, X, y, cv=2, params={"sites": names})
    assert scores == [keyed.score(sites, labels)]


def test_window_is_cut_after_filtering(epochs):
    model = clone(SMALL).set_params(band=(9, 13), window=(0.5, 1.5)).fit(epochs)
    iir = {"order": 4, "ftype": "butter", "output": "sos"}
    cut = epochs.copy().filter(9, 13, method="iir", iir_params=iir).crop(0.5, 1.5)
    by_mne = clone(SMALL).set_params(band=None).fit(cut)
    assert_allclose(model.predict_proba(epochs), by_mne.predict_proba(cut), atol=0.01)


def test_unsuitable_sites_are_refused_by_name(sites):
    one_class = sites | {"site_2": sites["site_2"]["left"]}
    for options, X, message in [
        ({}, one_class, "'site_2': The trials of each class number.*'right': 0"),
        ({"dims": (24,)}, sites, "'site_2'.*End dims at 16"),
        ({"dims": (4, 8)}, sites, r"dims is \(4, 8\)"),
        ({"band": (7, 60)}, sites, "below 50 Hz"),
        ({"window": (1, 3)}, sites, r"from 0 to 1\.99 s"),
        ({"setting": "local"}, sites, "'adaptive' or 'specific'"),
    ]:
        with pytest.raises(ValueError, match=message):
            clone(SMALL).set_params(**options).fit(X)
    model = clone(SMALL).fit(sites)
    with pytest.raises(ValueError, match="which site"):
        model.predict(sites["site_1"])
    with pytest.raises(ValueError, match="not among the fitted"):
        model.predict(sites["site_1"], "oslo")


def test_different_caps_without_positions_warn(sites):
    for epochs in sites.values():
        epochs.set_montage(None)
    clone(SMALL).fit(sites)  # standard names tell the positions
    sites["site_2"].rename_channels(lambda name: f"my {name}")
    with pytest.warns(RuntimeWarning, match=r"\['site_2'\] have no sensor positions"):
        clone(SMALL).fit(sites)


def test_messages_out_of_turn_or_shape_change_nothing():
    settings = TransferSettings(dims=[2], n_rounds=1)
    signals = np.random.default_rng(0).normal(size=(6, 3, 20))
    site = TransferSite(
        signals @ signals.mT, np.arange(6) % 2, [np.eye(3, 2)], settings
    )
    leader = TransferCoordinator(settings, ["a"], 2)
    reply = site.handle(leader.requests()["a"])
    with pytest.raises(ProtocolError, match="shapes"):
        leader.check("a", reply.model_copy(update={"layer": np.zeros((2, 9))}))
    with pytest.raises(ProtocolError, match="Expected Trained"):
        leader.check("a", messages.Adopted())
    leader.advance({"a": reply})
    train = leader.requests()["a"]
    for wrong in (messages.Summarise(), train.model_copy(update={"others": np.eye(2)})):
        with pytest.raises(ProtocolError):
            site.handle(wrong)
    assert site.get_state()["step"] == 1
    site.handle(train)
    with pytest.raises(ProtocolError, match="not due"):  # a round more than was agreed
        site.handle(train)
