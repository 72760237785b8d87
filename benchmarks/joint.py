"""What JointNCP finds at its defaults: in simulations, in noise, and in real data."""

import itertools

import numpy as np
from scipy.optimize import linear_sum_assignment
from workloads import print_table, real_subjects, run_studies, visual_subjects

from mne_fcncp import ITPC, NCP, JointNCP
from mne_fcncp.datasets import add_response, simulate_epochs


def planted(seed, **options):
    """Return 3 to 5 sites with responses shared by all, by some and by one."""
    rng = np.random.default_rng(seed)
    n_sites = 3 + seed % 3
    names = [f"site_{k + 1}" for k in range(n_sites)]
    shared_by = [
        rng.choice(names, rng.integers(2, n_sites), replace=False).tolist()
        for _ in range(rng.integers(1, 3))
    ]
    private = rng.permutation([1, *rng.integers(2, size=n_sites - 1)])
    return simulate_epochs(
        n_sites,
        int(rng.integers(1, 3)),
        private,
        shared_by=shared_by,
        random_state=rng,
        **options,
    )


def partners(model, simulation):
    """Return the component that peaks nearest to each planted response, by number."""
    peaks = {
        number: (hz, s)
        for truth in simulation.truth.values()
        for number, hz, s in zip(
            truth["response"], truth["frequency"], truth["latency"], strict=True
        )
    }
    found = model.summary()[["peak_frequency", "peak_time"]].to_numpy()
    offsets = (np.array([*peaks.values()])[:, None] - found) / [4, 0.1]
    distances = np.linalg.norm(offsets, axis=-1)
    pairs = zip(*linear_sum_assignment(distances), strict=True)
    return {[*peaks][n]: r for n, r in pairs if distances[n, r] < 1}, len(peaks)


def presence(seeds):
    outcomes = []
    for seed in seeds:
        simulation = planted(seed)
        model = JointNCP(random_state=seed).fit(simulation.sites)
        matched, n_planted = partners(model, simulation)
        count = model.n_components_ == len(matched) == n_planted
        table = count and all(
            model.presence_.loc[component, site] == (number in truth["response"])
            for site, truth in simulation.truth.items()
            for number, component in matched.items()
        )
        outcomes.append([count, table, model.converged_, model.n_exchanges_])
        if not table:
            print(f"Seed {seed}, {n_planted} planted:\n{model.summary().to_string()}")
    *rates, exchanges = np.transpose(outcomes)
    print_table(
        ["Runs", "Right count", "Right count and table", "Converged", "Most exchanges"],
        [[len(seeds), *np.sum(rates, axis=1), exchanges.max()]],
    )


def divide(subjects, n_sites, rng):
    """Deal the subjects to sites of random sizes, with three or more at each."""
    extra = rng.integers(n_sites, size=len(subjects) - 3 * n_sites)
    sites = rng.permutation([*range(n_sites)] * 3 + [*extra])
    return [[*itertools.compress(subjects, sites == k)] for k in range(n_sites)]


def flipped(epochs, rng):
    signs = rng.choice([-1.0, 1.0], (len(epochs), 1, 1))
    return epochs.copy().apply_function(lambda data: signs * data, channel_wise=False)


def noise(seeds, name):
    """Flip the signs of real trials at random, which leaves no phase locking."""
    if name == "uci-visual":
        subjects = visual_subjects()
    else:
        subjects = [epochs.crop(-0.5, 1.0) for epochs in real_subjects()]
    outcomes = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        sites = divide([flipped(one, rng) for one in subjects], 2 + seed % 2, rng)
        model = JointNCP(random_state=seed).fit(sites)
        outcomes.append([model.n_components_ > 0, model.presence_.any(axis=None)])
        print(seed, *outcomes[-1], flush=True)
    print_table(
        ["Data", "Runs", "Any component", "Anything present"],
        [[name, len(seeds), *np.sum(outcomes, axis=0)]],
    )


def absent(seeds):
    """Plant a response in four real subjects, beside three sites that have none."""
    subjects = [e.crop(-0.5, 1.0).pick(slice(0, None, 6)) for e in real_subjects()]
    measure = ITPC(range(6, 25, 3), times=np.arange(8) / 12, debias=True)
    p_values = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        own = [flipped(subjects[n], rng) for n in rng.permutation(10)]
        burst = rng.uniform(9, 21), 0.3, 1e-5 * rng.random(len(own[0].ch_names))
        having = [add_response(epochs, *burst) for epochs in own[:4]]
        model = JointNCP(measure=measure, random_state=seed)
        model.fit([having, own[4:6], own[6:8], own[8:]])
        corrected = model.by_site_["p_value"].unstack().iloc[:, 1:].to_numpy()
        p_values += [*corrected.ravel() / (4 * model.n_components_)]
    below = [np.less(p_values, level).sum() for level in (0.05, 0.0125)]
    print_table(
        ["Tests", "Uncorrected p < 0.05", "< 0.0125"], [[len(p_values), *below]]
    )


def congruence(first, second):
    """Return the least congruence of two models' components, paired one to one."""
    likeness = 1.0
    for mode, axis in first.coords_.items():
        order = [second.coords_[mode].tolist().index(label) for label in axis]
        likeness = likeness * (first.shared_[mode].T @ second.shared_[mode][order])
    return likeness[linear_sum_assignment(likeness, maximize=True)].min()


def divisions(seeds, rank=4):
    """Divide one study at random. Every division gets another random start, too."""
    subjects, rows, models = visual_subjects(), [], []
    tensor = ITPC(debias=True, missing="mask").fit_transform(subjects)
    pooled = NCP(rank, random_state=0).fit(tensor.stack(row=["subject", "condition"])
        .drop_vars(["row", "subject", "condition"]).transpose("row", ...))  # fmt: skip
    pooled.coords_, pooled.shared_ = (
        pooled.components_.coords,
        pooled.components_.factors,
    )
    for seed in seeds:
        sites = divide(subjects, 2 + seed % 4, np.random.default_rng(seed))
        models.append(JointNCP(rank, random_state=seed).fit(sites))
        auto = JointNCP(random_state=seed).fit(sites)
        table = auto.summary().query("4 <= peak_frequency <= 9 and peak_time <= 0.35")
        rows.append(
            [
                [len(site) for site in sites],
                f"{congruence(models[-1], pooled):.4f}",
                auto.n_components_,
                (table["kind"] == "shared by all").any(),
                auto.n_exchanges_,
            ]
        )
    header = [
        "Subjects",
        f"Rank {rank}: congruence with pooled NCP",
        "Auto: components",
    ]
    print_table([*header, "Visual response at every site", "Exchanges"], rows)
    least = min(itertools.starmap(congruence, itertools.combinations(models, 2)))
    print(f"Least congruence between two divisions: {least:.4f}")


def repeats(seeds):
    """Fit real recordings with other seeds, and then with the trials reordered too."""
    rows = []
    for name, subjects in (
        ("uci-visual", visual_subjects()),
        ("eegbci", real_subjects()),
    ):
        for reordered in (False, True):
            models = []
            for seed in seeds:
                rng = np.random.default_rng(seed)
                own = [e[rng.permutation(len(e))] if reordered else e for e in subjects]
                sites = [own[first::3] for first in range(3)]
                models.append(JointNCP(random_state=seed).fit(sites))
            alike = [
                sum(
                    one.n_components_ == other.n_components_
                    and congruence(one, other) >= 0.9
                    for other in models
                )
                for one in models
            ]
            usual = models[np.argmax(alike)]
            print(usual.summary().to_string(), usual.set_aside_.to_string(), sep="\n")
            counts = sorted({model.n_components_ for model in models})
            rows.append([name, reordered, len(seeds), max(alike), counts])
    print_table(
        ["Data", "Reordered", "Runs", "With the same components", "Counts"], rows
    )


def caps(seeds):
    """Recover maps at a 129-channel EGI site, beside two with 10-05 names."""
    montages, rows = ["GSN-HydroCel-129", "biosemi64", "biosemi32"], []
    for seed in seeds:
        simulation = simulate_epochs(3, 3, 0, 4, montage=montages, random_state=seed)
        model = JointNCP(random_state=seed).fit(simulation.sites)
        matched, _ = partners(model, simulation)
        cells = []
        for site, truth in simulation.truth.items():
            maps = truth["channel"] ** 2  # weak phase locking follows power
            found = model.components_[site].factors["channel"]
            cosines = (maps / np.linalg.norm(maps, axis=0)).T @ found
            least = min(cosines[n, matched[n]] if n in matched else 0 for n in range(3))
            cells.append(f"{least:.3f}")
        rows.append([seed, len(model.coords_["channel"]), *cells])
    print_table(["Seed", "Common channels", *montages], rows)


STUDIES = {
    "presence": (presence, 50),
    "divisions": (divisions, 10),
    "repeats": (repeats, 10),
    "caps": (caps, 5),
    "absent": (absent, 70),
    "noise-visual": (lambda seeds: noise(seeds, "uci-visual"), 100),
    "noise-imagery": (lambda seeds: noise(seeds, "eegbci"), 100),
}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__, seed=9500)
