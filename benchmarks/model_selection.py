"""How often n_shared="auto" and select_rank find what was planted."""

import argparse
import itertools
import warnings

import mne
import numpy as np
from workloads import print_table, real_subjects

from mne_fcncp import FCNCP, ITPC, NCP
from mne_fcncp.datasets import simulate_epochs, simulate_tensors
from mne_fcncp.evaluation import select_rank
from mne_fcncp.federation.fcncp.splits import candidate_profiles, twin_levels
from mne_fcncp.solvers.match_significance import SIGNIFICANCE, chance_of_groups
from mne_fcncp.solvers.matching import TWIN_CORRELATION, are_twins, match_sites
from mne_fcncp.solvers.model import Model
from mne_fcncp.solvers.variance import pca_rank

SHARED = range(5)
NOISES = (0.1, 0.5, 1.0)
SIZES = {"n_subjects": 6, "n_channels": 12, "n_freqs": 20, "n_times": 24}


def studies(n_sites, n_shared, n_runs, seed):
    """Yield each run's noise, true rank and sites. Sites have 2 or 3 private ones."""
    for run in range(n_runs):
        noise, n_private = NOISES[run % 3], 2 + run % 2
        rng = np.random.default_rng([seed, n_sites, n_shared, run])
        study = simulate_tensors(
            n_sites, n_shared, n_private, noise=noise, random_state=rng, **SIZES
        )
        yield noise, n_shared + n_private, study.sites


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


def defaults(seed, scale):
    """FCNCP() on simulate_epochs(), which plants two shared responses."""
    errors, shared, twins = [], [], [0.0]
    for run in range(seed, seed + scale(20)):
        model = FCNCP(random_state=run).fit(simulate_epochs(random_state=run).sites)
        count = model.n_shared_["time"]
        errors.append(count - 2)
        for found in model.components_.values():
            rows = [found.factors[mode].T for mode in model.shared_]
            alike = are_twins(rows, rows, dict.fromkeys((0, 1), TWIN_CORRELATION))
            strength = found.summary()["strength"].to_numpy()
            shared += [*strength[:count]]
            twins += [*strength[count:][alike[count:, :count].any(axis=1)]]
    header = ["2 shared", "Too few", "Too many", "Weakest shared component"]
    print_table(
        [*header, "Strongest private twin of one"],
        [[*tally(errors), f"{min(shared):.2f}", f"{max(twins):.2f}"]],
    )


def shared(seed, scale):
    rows = []
    for n_sites, (spare, n_runs) in itertools.product((2, 5), [(0, 30), (2, 12)]):
        errors = [
            [
                count_shared(sites, rank + spare, seed) - n_shared
                for _, rank, sites in studies(n_sites, n_shared, scale(n_runs), seed)
            ]
            for n_shared in SHARED
        ]
        cells = [tally(by_count)[0] for by_count in errors]
        rows.append(
            [n_sites, f"true + {spare}" if spare else "true", *cells, *tally(errors)]
        )
    header = ["Sites", "Rank", *(f"{n} shared" for n in SHARED)]
    print_table([*header, "All", "Too few", "Too many"], rows)


def rank(seed, scale):
    """Sweep one site of each study: a site's sweep knows nothing of the others."""
    errors = {}
    for n_sites, n_shared in itertools.product((2, 5), SHARED):
        for noise, true, sites in studies(n_sites, n_shared, scale(6), seed):
            tensor = sites["site_1"]
            sweep = select_rank(tensor, range(1, 10), random_state=seed)
            table = sweep.table
            rules = {
                "`select_rank`": sweep.rank,
                "Lowest held-out error": table["held_out_error"].idxmin(),
                "Last core consistency of 90% or more": table.query(
                    "core_consistency >= 90"
                ).index[-1],
                "95% of the variance": pca_rank(
                    tensor.data, tensor.dims.index("frequency")
                ),
            }
            for rule, found in rules.items():
                for column in (f"Noise {noise}", f"{n_sites} sites", "All"):
                    errors.setdefault((rule, column), []).append(found - true)
    columns = [*(f"Noise {noise}" for noise in NOISES), "2 sites", "5 sites"]
    rows = [
        [
            rule,
            *(tally(errors[rule, c])[0] for c in columns),
            *tally(errors[rule, "All"]),
        ]
        for rule in rules
    ]
    print_table(["Rule", *columns, "All", "Too low", "Too high"], rows)


def epochs(seed, scale):
    """From epochs to both answers, with nothing given: each site's rank, then auto."""
    measure = ITPC(range(4, 33), times=np.arange(-0.1, 0.9, 0.04), debias=True)
    ranks, counts = [], []
    for n_shared, run in itertools.product(SHARED, range(scale(2))):
        rng = np.random.default_rng([seed, n_shared, run])
        study = simulate_epochs(
            2, n_shared, 1, 6, montage="biosemi16", random_state=rng
        )
        sites = {
            name: measure.fit_transform(data) for name, data in study.sites.items()
        }
        chosen = {
            name: select_rank(tensor, range(1, 8), random_state=seed).rank
            for name, tensor in sites.items()
        }
        ranks += [found - n_shared - 1 for found in chosen.values()]
        counts.append(count_shared(sites, chosen, seed) - n_shared)
    rows = [["Rank", *tally(ranks)], ["Shared count", *tally(counts)]]
    print_table(["From epochs", "Right", "Too low", "Too high"], rows)


def real(seed, scale):
    """Two sites of five, as recorded and with phase locking destroyed."""
    rng, subjects = np.random.default_rng(seed), real_subjects()
    measure = ITPC(range(3, 31), times=np.arange(-0.2, 0.81, 0.025), debias=True)
    subjects = [subject.crop(-1, 1.6) for subject in subjects]

    def flip(data):
        return data * rng.choice([-1, 1], (len(data), 1, 1))

    def decompose(tensor, order):
        halves = (tensor[half] for half in np.split(order, 2))
        return [NCP(8, random_state=seed).fit(h).components_ for h in halves]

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

    tensor, n_runs, nulls = measure.fit_transform(subjects), scale(20), []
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


def main():
    parts = {part.__name__: part for part in (defaults, shared, rank, epochs, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seed", type=int, default=9000)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the runs")
    arguments = parser.parse_args()
    mne.set_log_level("warning")
    # A doubtful recommendation is scored like any other.
    warnings.filterwarnings("ignore", ".*rank tried", RuntimeWarning)
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments.seed, lambda n: max(1, round(n * arguments.scale)))


if __name__ == "__main__":
    main()
