import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mne_fcncp.fusion import CoupledGenerator, read_coupled_generator
from mne_fcncp.fusion.objectives import SparsePCA
from mne_fcncp.fusion.optimise import fit_sparse

MODELS = ["sparse_pca", "archetypal", "directional"]
FORMULATIONS = ["group", "multimodal", "multimodal_multisubject"]
MODALITIES = {"eeg": slice(0, 12), "mag": slice(12, None)}


def stacked(evokeds):
    return np.hstack([evoked.data for evoked in evokeds])


def scaled_blocks(subjects):
    blocks = [stacked(s)[rows] for s in subjects for rows in MODALITIES.values()]
    return [block / np.linalg.norm(block) / np.sqrt(len(blocks)) for block in blocks]


def cosines(first, second):
    first, second = (x / np.linalg.norm(x, axis=0) for x in (first, second))
    return np.abs(first.T @ second)


@pytest.mark.slow
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("model", MODELS)
def test_planted_sources_are_recovered(plant, model, formulation):
    truth = plant(model)
    fit = CoupledGenerator(3, model=model, formulation=formulation).fit(truth.subjects)

    match = cosines(truth.maps[0, :12], fit.maps_.values[0, :12])
    order = linear_sum_assignment(match, maximize=True)[1]
    courses = truth.courses
    if model == "directional":
        courses = courses / courses.sum(axis=0)
    for subject in range(3):
        for modality, rows in enumerate(MODALITIES.values()):
            maps = fit.maps_.values[subject, rows][:, order]
            mixing = fit.mixing_.values[subject, modality, order].reshape(3, -1)
            assert cosines(truth.maps[subject, rows], maps).diagonal().min() > 0.98
            assert cosines(courses.T, mixing.T).diagonal().min() > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_flipping_time_points_changes_no_directional_archetype(plant, seed):
    subjects = plant("directional", noise=0.2, seed=seed).subjects
    before = CoupledGenerator(3, model="directional").fit(subjects)
    flips = np.random.default_rng(seed).choice([-1, 1], (2, 60))
    for subject in subjects:
        for evoked, signs in zip(subject, flips, strict=True):
            evoked.data *= signs
    after = CoupledGenerator(3, model="directional").fit(subjects)
    assert_allclose(after.loss_, before.loss_, rtol=1e-12)
    assert_allclose(after.generator_, before.generator_, atol=1e-9)
    assert len(np.unique(after.polarity_ * before.polarity_ * flips)) == 1


@pytest.mark.parametrize("n_components", [1, 2, 5])
def test_unpenalised_group_model_reaches_the_loss_of_pca(plant, n_components):
    subjects = plant(noise=0.3).subjects
    values = np.linalg.svd(np.vstack(scaled_blocks(subjects)), compute_uv=False)
    fit = CoupledGenerator(n_components, formulation="group", l1=0, l2=0).fit(subjects)
    assert_allclose(fit.loss_, np.sum(values[n_components:] ** 2), rtol=1e-9)


def test_descent_from_a_random_start_reaches_the_loss_of_pca(plant):
    group = np.vstack(scaled_blocks(plant(noise=0.3).subjects))
    start = np.random.default_rng(0).standard_normal((120, 3))
    solution = fit_sparse(
        SparsePCA([group], np.ones(120, bool)), start, 0, 0, 999, 1e-13
    )
    values = np.linalg.svd(group, compute_uv=False)
    assert solution.history[0] > 1.5 * solution.history[-1]
    assert_allclose(solution.history[-1], np.sum(values[3:] ** 2), rtol=1e-7)


def test_sparse_solution_is_the_elastic_net_estimate_for_its_mixing(plant):
    subjects, l1, l2 = plant(noise=0.2).subjects, 2e-3, 1e-2
    fit = CoupledGenerator(3, l1=l1, l2=l2, tol=1e-14).fit(subjects)
    blocks, mixings = scaled_blocks(subjects), fit.mixing_.values.reshape(6, 3, -1)
    design = np.vstack(blocks)
    targets = np.vstack([b @ m.T for b, m in zip(blocks, mixings, strict=True)])
    alpha = (l1 / 2 + l2) / len(design)
    net = ElasticNet(alpha, l1_ratio=l1 / (l1 + 2 * l2), fit_intercept=False, tol=1e-12)
    expected = net.fit(design, targets).coef_
    assert_allclose(fit.generator_.values.reshape(3, -1), expected, atol=1e-4)
    assert (fit.generator_ == 0).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("model", MODELS)
def test_attributes_obey_the_model(plant, model, formulation):
    subjects = plant(model, n_subjects=2, noise=0.2).subjects
    fit = CoupledGenerator(
        3, model=model, formulation=formulation, window=(0, 0.45), tol=1e-6
    ).fit(subjects)

    assert not fit.generator_.sel(time=slice(None, -0.005)).any()
    assert not fit.generator_.sel(time=slice(0.455, None)).any()
    peaks = (fit.generator_**2).sum("condition").argmax("time").values
    assert_array_equal(peaks, np.sort(peaks))
    generator = fit.generator_.values.reshape(3, -1)
    mixing = fit.mixing_.values.reshape(4, 3, -1)
    assert len(np.unique(mixing, axis=0)) == [1, 2, 4][FORMULATIONS.index(formulation)]
    if model == "sparse_pca":
        assert_allclose(mixing @ mixing.swapaxes(1, 2), [np.eye(3)] * 4, atol=1e-12)
    else:
        assert min(generator.min(), mixing.min()) >= 0
        assert_allclose(generator.sum(axis=1), 1)
        assert_allclose(mixing.sum(axis=1), 1)
    if model != "directional":
        assert_allclose(fit.maps_[1], stacked(subjects[1]) @ generator.T, rtol=1e-8)

    for name, subject in zip("12", subjects, strict=True):
        data, fitted = stacked(subject), stacked(fit.reconstruct(name).values())
        for modality, rows in MODALITIES.items():
            left = np.sum((data - fitted)[rows] ** 2) / np.sum(data[rows] ** 2)
            assert_allclose(fit.explained_.loc[name, modality], 1 - left)
    explained = fit.explained_.to_numpy().mean()
    assert_allclose(fit.loss_, (model != "directional") - explained)
    assert np.diff(fit.history_).max() <= 0


def test_reconstruction_is_an_evoked_like_the_input(plant):
    subjects = plant().subjects
    found = CoupledGenerator(3).fit({"ann": subjects[0]}).reconstruct("ann")["b"]
    given = subjects[0][1]
    assert (found.ch_names, found.nave, found.comment) == (given.ch_names, 10, "b")
    assert_allclose(found.times, given.times, atol=1e-12)


@pytest.mark.parametrize("model", MODELS)
def test_units_change_only_the_maps(plant, model):
    subjects = plant(model).subjects
    before = CoupledGenerator(3, model=model).fit(subjects)
    for evoked in subjects[1]:
        evoked.data[12:] *= 2.0**50
    after = CoupledGenerator(3, model=model).fit(subjects)
    assert_array_equal(after.generator_, before.generator_)
    assert_array_equal(after.maps_[1, 12:], 2.0**50 * before.maps_[1, 12:])


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_more_starts_are_no_worse_and_repeat_with_the_seed(plant, model):
    subjects = plant(model, n_subjects=1, noise=0.5).subjects
    one = CoupledGenerator(4, model=model, tol=1e-5).fit(subjects)
    several = clone(one).set_params(n_init=3, random_state=0)
    first, second = (clone(several).fit(subjects) for _ in range(2))
    assert first.history_[-1] <= one.history_[-1]
    assert_array_equal(first.generator_, second.generator_)


@pytest.mark.parametrize("model", MODELS)
def test_surplus_components_and_silent_samples_stay_finite(plant, model):
    subjects = plant(model, n_subjects=2, noise=0).subjects
    for subject in subjects:
        subject[0].data[:, :3] = 0
        for evoked in subject:
            evoked.drop_channels(evoked.ch_names[2:12])
    fit = CoupledGenerator(5, model=model, l1=0, l2=0, tol=1e-6).fit(subjects)
    assert np.isfinite(fit.mixing_).all()
    assert np.isfinite(fit.maps_).all()
    assert fit.explained_.to_numpy().min() > 0.99


@pytest.mark.parametrize(("l1", "n_empty"), [(0.02, 2), (10.0, 5)])
def test_components_emptied_by_l1_are_reported(plant, l1, n_empty):
    with pytest.warns(
        RuntimeWarning, match=f"last {n_empty} of 5 components are empty"
    ):
        fit = CoupledGenerator(5, l1=l1).fit(plant().subjects)
    assert not fit.maps_[..., -n_empty:].any()
    assert np.abs(fit.mixing_[:, :, -n_empty:]).max() < 1e-12
    assert_allclose(fit.loss_, 1 - fit.explained_.to_numpy().mean())


def test_stopping_early_warns(plant):
    with pytest.warns(ConvergenceWarning, match="in 2 iterations"):
        fit = CoupledGenerator(3, max_iter=2).fit(plant().subjects)
    assert (fit.converged_, fit.n_iter_) == (False, 2)


@pytest.mark.parametrize("model", MODELS)
def test_transform_gives_each_subjects_maps(plant, model):
    subjects = plant(model).subjects
    fit = CoupledGenerator(3, model=model, tol=1e-5).fit(subjects)
    assert_allclose(fit.transform(subjects[1:]), fit.maps_.values[1:].reshape(2, -1))
    column = list(fit.get_feature_names_out()).index("Cz_component2")
    expected = fit.maps_.sel(channel="Cz", component=2)
    assert_allclose(fit.transform(subjects)[:, column], expected)


def test_a_pipeline_tells_groups_apart(plant):
    truth = plant(n_subjects=12)
    labels = np.arange(12) % 2
    for subject, label in zip(truth.subjects, labels, strict=True):
        for evoked, course in zip(subject, np.split(truth.courses[0], 2), strict=True):
            evoked.data[:12] += 4e-6 * (2 * label - 1) * course
    pipeline = make_pipeline(
        CoupledGenerator(3), StandardScaler(), LogisticRegression()
    )
    assert cross_val_score(pipeline, truth.subjects, labels, cv=2).mean() > 0.9


@pytest.mark.parametrize("model", MODELS)
def test_a_saved_model_reads_back_whole(plant, model, tmp_path):
    names = ["a/b", "<b>Zoë</b>", "=SUM($1$)"]
    subjects = dict(zip(names, plant(model).subjects, strict=True))
    fit = CoupledGenerator(3, model=model, window=(0, None), picks=slice(20), tol=1e-5)
    fit.fit(subjects).save(tmp_path / "fit.h5")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(tmp_path / "fit.h5")

    read = read_coupled_generator(tmp_path / "fit.h5")
    assert read.get_params() == fit.get_params()
    for name in ("generator_", "mixing_", "maps_"):
        xr.testing.assert_identical(getattr(read, name), getattr(fit, name))
    assert read.explained_.equals(fit.explained_)
    assert (read.loss_, read.n_iter_, read.converged_) == (fit.loss_, fit.n_iter_, True)
    assert_array_equal(read.transform(subjects), fit.transform(subjects))
    assert_array_equal(*(m.reconstruct("a/b")["a"].data for m in (read, fit)))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"model": "ica"}, "model is 'ica'. Use .*archetypal"),
        ({"formulation": "mmms"}, "formulation is 'mmms'. Use .*group"),
        ({"n_components": 0}, "n_components is 0. Use a whole number"),
        ({"n_components": 2.5}, "n_components is 2.5. Use a whole number"),
        ({"n_components": 85}, "Use at most 84"),
        ({"n_components": 41, "model": "archetypal"}, "at most 40"),
        ({"window": (0.1, 0.11)}, "Use at most 4"),
        ({"window": (100, 300)}, "holds no sample.*in seconds"),
        ({"window": 0.1}, "window must be a pair"),
        ({"l1": -1}, "l1 is -1. Use a number"),
        ({"l2": np.nan}, "l2 is nan. Use a number"),
        ({"picks": "grad"}, "Subject '1': picks='grad'"),
        ({"conditions": []}, "conditions is empty"),
    ],
)
def test_bad_parameters_are_refused(plant, params, message):
    with pytest.raises(ValueError, match=message):
        CoupledGenerator(**params).fit(plant().subjects)


def test_unfitted_models_and_unknown_subjects_are_refused(plant):
    with pytest.raises(NotFittedError):
        CoupledGenerator().reconstruct("1")
    with pytest.raises(ValueError, match=r"is '0'. Use '1', '2' or '3'"):
        CoupledGenerator(2).fit(plant().subjects).reconstruct(0)
