"""How often n_shared="auto" and select_rank find what was planted."""

import itertools

import numpy as np
from workloads import print_table, real_subjects, run_studies

from mne_fcncp import FCNCP, ITPC, NCP
from mne_fcncp.datasets import simulate_epochs, simulate_tensors
from mne_fcncp.evaluation import select_rank
from mne_fcncp.federation.fcncp.splits import candidate_profiles, twin_levels
from mne_fcncp.solvers.match_significance import SIGNIFICANCE, chance_of_groups
from mne_fcncp.solvers.matching import match_sites
from mne_fcncp.solvers.model import Model
from mne_fcncp.solvers.variance import pca_rank

SHARED = range(5)
NOISES = (0.1, 0.5, 1.0)
SIZES = {"n_subjects": 6, "n_channels": 12, "n_freqs": 20, "n_times": 24}


def studies(n_sites, n_shared, seeds):
    """Yield each run's true rank and sites. Sites have 2 or 3 private ones."""
    for run in range(len(seeds)):
        noise, n_private = NOISES[run % 3], 2 + run % 2
        rng = np.random.default_rng([seeds.start, n_sites, n_shared, run])
        study = simulate_tensors(
            n_sites, n_shared, n_private, noise=noise, random_state=rng, **SIZES
        )
        yield n_shared + n_private, study.sites


def count_shared(sites, rank, seed):
    model = FCNCP(rank, "auto", random_state=seed, verbose="error")
    return model.fit(sites).n_shared_["time"]


def tally(errors):
    """Say how many are right, and how many too low or too high."""
    errors = np.array(errors)
    return [
        f"{(errors == 0).sum()}/{errors.size}",
        (errors < 0).sum(),
        (errors > 0).sum(),
    ]


def defaults(seeds):
    """FCNCP() on simulate_epochs(), which plants two shared responses."""
    errors = []
    for seed in seeds:
        model = FCNCP(random_state=seed).fit(simulate_epochs(random_state=seed).sites)
        errors.append(model.n_shared_["time"] - 2)
    print_table(["2 shared", "Too few", "Too many"], [tally(errors)])


def shared(seeds):
    """Run each planted count at the true rank."""
    rows = []
    for n_sites in (2, 5):
        errors = [
            count_shared(sites, rank, seeds.start) - n_shared
            for n_shared in SHARED
            for rank, sites in studies(n_sites, n_shared, seeds)
        ]
        rows.append([n_sites, *tally(errors)])
    print_table(["Sites", "Right", "Too few", "Too many"], rows)


def rank(seeds):
    """Sweep one site of each study: a site's sweep knows nothing of the others."""
    errors = []
    for n_shared in SHARED:
        for true, sites in studies(2, n_shared, seeds):
            tensor = sites["site_1"]
            sweep = select_rank(tensor, range(1, 10), random_state=seeds.start)
            by_variance = pca_rank(tensor.data, tensor.dims.index("frequency"))
            errors.append([sweep.rank - true, by_variance - true])
    rules = zip(["`select_rank`", '`"pca"`'], np.transpose(errors), strict=True)
    rows = [[rule, *tally(own)] for rule, own in rules]
    print_table(["Rule", "Right", "Too low", "Too high"], rows)


def real(seeds):
    """Two sites of five, as recorded and with phase locking destroyed."""
    rng, subjects = np.random.default_rng(seeds.start), real_subjects()
    measure = ITPC(range(3, 31), times=np.arange(-0.2, 0.81, 0.025), debias=True)
    subjects = [subject.crop(-1, 1.6) for subject in subjects]

    def flip(data):
        return data * rng.choice([-1, 1], (len(data), 1, 1))

    def decompose(tensor, order):
        halves = (tensor[half] for half in np.split(order, 2))
        return [NCP(8, random_state=seeds.start).fit(h).components_ for h in halves]

    def candidates(found, modes):
        dims = list(found.factors)
        coupled = [dims.index(mode) for mode in modes]
        model = Model(found.weights, [factor.T for factor in found.factors.values()])
        factors = candidate_profiles(model, twin_levels(dims, coupled))
        return [factors[n] for n in coupled]

    def count(pair, modes):
        profiles = [candidates(found, modes) for found in pair]
        return (
            chance_of_groups(profiles, match_sites(profiles, 8)) < SIGNIFICANCE
        ).sum()

    tensor, n_runs, nulls = measure.fit_transform(subjects), len(seeds), []
    recorded = [decompose(tensor, rng.permutation(10)) for _ in range(n_runs)]
    for _ in range(n_runs):
        flipped = [s.copy().apply_function(flip, channel_wise=False) for s in subjects]
        nulls.append(decompose(measure.fit_transform(flipped), np.arange(10)))
    rows = []
    for modes in (["frequency", "time"], ["time"], ["frequency"], ["channel"]):
        false = [
            count(pair, modes) > 0
            for pair in itertools.product(*zip(*nulls, strict=True))
        ]
        low, median, high = np.percentile(
            [count(p, modes) for p in recorded], [0, 50, 100]
        )
        rows.append(
            [
                ", ".join(modes),
                f"{np.mean(false):.1%}",
                f"{median:g} ({low:g} to {high:g})",
            ]
        )
    print_table(["Coupled modes", "Any shared, flipped", "Shared, as recorded"], rows)


STUDIES = {
    "defaults": (defaults, 20),
    "shared": (shared, 30),
    "rank": (rank, 6),
    "real": (real, 20),
}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__, seed=9000)
