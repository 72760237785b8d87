"""What is recovered on simulations, and in how few rounds. No times are taken."""

import warnings

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from workloads import print_table, real_measure, real_subjects

from mne_fcncp import FCNCP
from mne_fcncp.datasets import simulate_paper, simulate_tensors

COUPLED = ("frequency", "time")


def congruence(found, truth, modes, count=None):
    """Return the weakest product over ``modes`` of cosines with the partners."""
    likeness = 1
    for mode in modes:
        planted = truth[mode][:, :count]
        likeness *= (planted / np.linalg.norm(planted, axis=0)).T @ found[mode]
    return likeness[linear_sum_assignment(likeness, maximize=True)].min()


def paper_simulation(n_sites):
    fits, congruences = [], []
    for seed in range(50):
        study = simulate_paper(n_sites, random_state=seed)
        order = np.random.default_rng(seed).permutation(list(study.sites))
        model = FCNCP(3, 2, random_state=seed).fit([study.sites[s] for s in order])
        fits.append(1 - np.array(list(model.relative_error_.values())))
        congruences.append(congruence(model.shared_, study.truth[order[0]], COUPLED, 2))
    return (
        f"The paper's simulation, {n_sites} sites in random order, 50 seeds",
        f"lowest mean fit of a site {np.mean(fits, axis=0).min():.6f}; shared "
        f"congruence at least {min(congruences):.6f}",
    )


def missing_channels():
    congruences = []
    for seed in range(20):
        study = simulate_tensors(noise=0.3, random_state=seed)
        rng = np.random.default_rng(seed)
        for tensor in study.sites.values():
            n_subjects, _, n_channels = tensor.shape[:3]
            n_pairs = n_subjects * n_channels
            pairs = rng.choice(n_pairs, round(0.2 * n_pairs), replace=False)
            tensor.values[pairs // n_channels, :, pairs % n_channels] = np.nan
            tensor.attrs["missing"] = "mask"
        model = FCNCP(4, 2, random_state=seed).fit(study.sites)
        for site, truth in study.truth.items():
            congruences.append(
                congruence(model.components_[site].factors, truth, truth)
            )
    return (
        "20% of subject-channel pairs missing, 30% noise, 20 seeds",
        f"congruence over all five modes at least {min(congruences):.3f}",
    )


def few_rounds(name, sites, n_components, n_shared, n_seeds):
    congruences, n_rounds = [], []
    for seed in range(n_seeds):
        model = FCNCP(n_components, n_shared, random_state=seed)
        converged = model.set_params(tol=1e-10).fit(sites).shared_
        model.set_params(tol=1e-8, local_sweeps=10, max_iter=40).fit(sites)
        congruences.append(congruence(model.shared_, converged, COUPLED))
        n_rounds.append(model.n_rounds_)
    return (
        f"At most 40 rounds of 10 local sweeps: {name}, {n_seeds} seeds",
        f"congruence with a converged run at least {min(congruences):.5f}, after "
        f"{min(n_rounds)} to {max(n_rounds)} rounds",
    )


def main():
    real = real_measure().fit_transform(real_subjects())
    rows = [paper_simulation(2), paper_simulation(5), missing_channels()]
    rows.append(few_rounds("real recordings", [real[:5], real[5:]], 8, 3, 5))
    print_table(["Study", "Result"], rows)


if __name__ == "__main__":
    mne.set_log_level("WARNING")
    warnings.simplefilter("ignore")  # fits that are cut short on purpose
    main()
