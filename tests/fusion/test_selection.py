import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from mne_fcncp.fusion import CoupledGenerator, SplitHalfSearch
from mne_fcncp.fusion.subjects import name_subjects, split_trials


def halves(epochs):
    return [
        [one[first::2].average(by_event_type=True) for one in epochs]
        for first in (0, 1)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["sparse_pca", "archetypal", "directional"])
def test_the_planted_order_is_chosen_and_refitted_on_all_trials(plant, model):
    epochs = plant(model, n_subjects=2, noise=0.5, n_trials=7).subjects
    search = SplitHalfSearch(
        CoupledGenerator(model=model, tol=1e-6),
        n_components=[2, 3, 6],
        l1=[1e-3, 0],
        l2=[1e-3],
        random_state=0,
    ).fit(epochs)
    assert search.best_params_["n_components"] == 3
    assert len(search.results_) == (6 if model == "sparse_pca" else 3)
    assert search.results_.groupby("n_components")["train_loss"].min().idxmin() == 6
    direct = clone(search.best_estimator_).fit(epochs)
    assert_allclose(search.best_estimator_.loss_, direct.loss_, rtol=1e-3)
    assert search.best_estimator_.reconstruct(1)["a"].nave == 7


@pytest.mark.parametrize("model", ["sparse_pca", "archetypal", "directional"])
def test_held_out_loss_compares_other_trials_with_the_training_fit(plant, model):
    train, test = halves(plant(model, n_subjects=2, noise=0.5, n_trials=4).subjects)
    base = CoupledGenerator(3, model=model, l1=1e-3, l2=1e-2, tol=1e-6)
    search = SplitHalfSearch(base, n_components=3, l1=1e-3, l2=1e-2)
    (row,) = search.fit(train, held_out=test).results_.itertuples()
    base.fit(train)

    assert_allclose(row.train_loss, base.loss_)
    for index, found in enumerate([row.validation_loss, row.test_loss]):
        loss = energy = 0
        for kind in ("eeg", "mag"):
            seen, unseen, fitted = (
                np.hstack([evoked.get_data(kind) for evoked in evokeds])
                for evokeds in (
                    train[index],
                    test[index],
                    base.reconstruct(index + 1).values(),
                )
            )
            unseen, fitted = (
                unseen / np.linalg.norm(seen),
                fitted / np.linalg.norm(seen),
            )
            energy += np.sum(unseen**2)
            if model == "directional":
                loss -= np.sum(np.sum(unseen * fitted, 0) ** 2 / np.sum(fitted**2, 0))
            else:
                loss += np.sum((unseen - fitted) ** 2)
        assert_allclose(found, loss / energy)


def test_penalties_help_a_noisy_fit_and_l1_thins_the_generator(plant):
    epochs = plant(noise=1.5, n_trials=8).subjects
    search = SplitHalfSearch(
        n_components=[3], l1=[0, 1e-4, 3e-3], l2=[1e-5, 3e-2], random_state=0
    )
    results = search.fit(epochs).results_.set_index(["l2", "l1"])
    best = results.loc[search.best_params_["l2"], search.best_params_["l1"]]
    assert best["test_loss"] < results.loc[(1e-5, 0), "test_loss"]
    assert (np.diff(results.loc[3e-2, "n_nonzero"]) < 0).all()


def test_halves_are_disjoint_complete_and_seeded(plant):
    (epochs,) = plant(n_subjects=1, n_trials=5).subjects
    epochs.get_data(copy=False)[:, 0] = 2.0 ** np.arange(10)[:, None]

    def members(seed):
        split = split_trials(name_subjects(epochs, None), np.random.RandomState(seed))
        return [
            round(half["1"]["a"].data[0, 0] * half["1"]["a"].nave) for half in split
        ]

    first, second = members(0)
    assert (first & second, first | second, first.bit_count()) == (0, 0b11111, 3)
    assert members(0) == [first, second] != members(1)


def test_a_channel_bad_in_one_half_is_left_out_of_both(plant):
    train, test = halves(plant(n_trials=4).subjects)
    for evoked in test[0]:
        evoked.info["bads"] = ["Cz"]
    search = SplitHalfSearch(n_components=3, l1=0, l2=1e-3).fit(train, held_out=test)
    assert search.results_["validation_loss"].item() < 0.02
    assert "Cz" not in search.best_estimator_.reconstruct(1)["a"].ch_names


def test_unfinished_candidates_are_reported(plant):
    search = SplitHalfSearch(
        CoupledGenerator(max_iter=1), n_components=3, l1=1e-3, l2=0
    )
    with pytest.warns(ConvergenceWarning) as caught:
        search.fit(plant(n_trials=2).subjects)
    assert "1 of 1 candidates" in str(caught[-1].message)


def test_what_cannot_be_split_is_refused(plant):
    evokeds = plant().subjects
    with pytest.raises(TypeError, match=r"an Evoked has no trials.*held_out"):
        SplitHalfSearch().fit(evokeds)
    with pytest.raises(ValueError, match="Subject '1', condition 'a': one trial"):
        SplitHalfSearch().fit(plant(n_trials=1).subjects)
    with pytest.raises(ValueError, match="held_out has the subjects"):
        SplitHalfSearch().fit(evokeds, held_out=evokeds[:2])
    with pytest.raises(ValueError, match=r"l1 is \[\]. Use one or more"):
        SplitHalfSearch(l1=[]).fit(evokeds)
    with pytest.raises(ValueError, match=r"n_components is \[0, 1\]. Use .*whole"):
        SplitHalfSearch(n_components=[0, 1]).fit(evokeds)
