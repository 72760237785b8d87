"""The whole-map test on real recordings: false findings, power, and time.

A design is a function of a random generator that gives a list of `SiteMaps`. Power and
time are set against MNE's cluster permutation test on the same subjects, pooled.
"""

from functools import cache, partial
from itertools import pairwise, product

import mne
import numpy as np
from scipy.sparse.csgraph import shortest_path
from workloads import (
    LEVEL,
    print_table,
    rate,
    real_subjects,
    run_studies,
    timed,
    visual_subjects,
)

from mne_fcncp import ERSP, ITPC, Power
from mne_fcncp.inputs.placement import locate_info
from mne_fcncp.solvers.whole_map import Moments, SiteMaps, Views, conclude

FREQS = np.array([4, 6, 8, 10, 13, 16, 20, 25, 30.0])
VISUAL_TIMES = np.arange(0.1, 0.9, 0.07)
# ERSP of the visual recordings, which have no baseline, is log power.
MEASURES = {
    "imagery": ERSP(np.arange(4.0, 41, 4), times=np.arange(-0.75, 3.3, 0.3)),
    "ERSP": ERSP(FREQS, times=VISUAL_TIMES, baseline=None, missing="mask"),
    "Power": Power(FREQS, times=VISUAL_TIMES, missing="mask"),
    "ITPC": ITPC(FREQS, times=VISUAL_TIMES, debias=True, missing="mask"),
}


@cache
def recordings(imagery):
    return real_subjects() if imagery else visual_subjects()


@cache
def measured(name):
    """Return (n_subjects, n_conditions, n_channels, n_freqs, n_times)."""
    tensor = MEASURES[name].fit_transform(recordings(name == "imagery"))
    return tensor.values.astype(float)


@cache
def neighbours(name):
    return mne.channels.find_ch_adjacency(recordings(name == "imagery")[0].info, "eeg")[
        0
    ]


@cache
def single_trials(name):
    """Return each imagery subject's 180 windows of 1 s, as terms of a measure."""
    windows = [
        np.concatenate(np.split(epochs.get_data()[:, ::2, :640], 4, axis=2))
        for epochs in recordings(True)
    ]
    waves = mne.time_frequency.tfr_array_morlet(
        np.concatenate(windows),
        160,
        FREQS[1::2],
        FREQS[1::2] / 3,
        decim=np.s_[40:130:16],
    ).astype(np.complex64)
    waves = waves.reshape(len(windows), -1, *waves.shape[1:])
    if name == "ITPC":
        return waves / np.abs(waves)
    power = np.abs(1e6 * waves) ** 2
    return power if name == "Power" else 10 * np.log10(power / power[..., :1])


def from_trials(name, rng, subject, n_trials):
    """Measure trials drawn with replacement, so that no count is favoured."""
    own = single_trials(name)[subject]
    total = own[rng.integers(len(own), size=n_trials)].sum(axis=0)
    if name == "ITPC":
        return (np.abs(total) ** 2 - n_trials) / (n_trials * (n_trials - 1))
    return total / n_trials


def divided(maps, tested=None, n_sites=2, age=None):
    """Deal subjects to sites in order. Without ``tested``, the maps are contrasts."""
    sites = []
    for start, stop in pairwise(np.linspace(0, len(maps), n_sites + 1).astype(int)):
        ones, rows = np.ones(stop - start), slice(start, stop)
        columns = [] if tested is None else [ones]
        columns += [] if age is None else [age[rows] - age[rows].mean()]
        nuisance = np.reshape(columns, (len(columns), len(ones))).T
        own = ones if tested is None else tested[rows]
        sites.append(SiteMaps(maps[rows].astype(float), own, nuisance))
    return sites


@cache
def positions(n_channels):
    """Return the electrodes of the imagery, half of them, or those of the pictures."""
    info = recordings(n_channels != 61)[0].info
    places = locate_info(mne.pick_info(info, mne.pick_types(info, eeg=True))).positions
    return places[:: len(places) // n_channels]


def p_value(sites):
    pooled = Moments(*map(sum, zip(*(site.moments() for site in sites), strict=True)))
    views = Views(pooled, positions(len(pooled.sums)))
    terms = [site.terms(views) for site in sites]
    totals = {name: sum(own[name] for own in terms) for name in terms[0]}
    return conclude(pooled, views, totals)[1]


def by_subject(values):
    return np.reshape(values, (-1, 1, 1, 1))


def shuffled(name, kind, rng, n=20):
    """Return real subjects' maps, and what is tested, with no effect between them."""
    tensor = rng.permutation(measured(name)[..., ::2, ::2])[:n]
    if kind == "conditions":
        signs = by_subject(rng.choice([-1, 1], len(tensor)))
        return signs * (tensor[:, 0] - tensor[:, 1]), None
    tested = np.arange(n) % 2 if kind == "groups" else rng.exponential(size=n)
    return tensor.mean(axis=1), tested


def plain(name, kind, rng, n_sites=2, size=10, covariate=False):
    maps, tested = shuffled(name, kind, rng, n_sites * size)
    age = rng.uniform(20, 70, len(maps)) if covariate else None
    return divided(maps, tested, n_sites, age)


def unlike_sites(name, kind, rng):
    """One site has half the cap, one thrice the gain, and one added white noise."""
    sites = plain(name, kind, rng, 3, 6)
    half, loud, noisy = (site.outcomes for site in sites)
    half[:, ::2] = np.nan
    loud *= 3
    noisy += 2 * noisy.std(axis=0).mean() * rng.normal(size=noisy.shape)
    return sites


def gaps(name, kind, rng):
    """Every second subject, so one group, is noisier and lacks a tenth of channels."""
    maps, tested = shuffled(name, kind, rng)
    maps[::2] += maps.std(axis=0) * rng.normal(size=maps[::2].shape)
    maps[::2][rng.random(maps[::2].shape[:2]) < 0.1] = np.nan
    return divided(maps, tested)


def unequal_trials(name, kind, rng):
    """Of 24 subjects, one condition has 15 trials, or a group of 6 or of 18 has."""
    subjects, measure = rng.integers(10, size=24), partial(from_trials, name, rng)
    if kind == "conditions":
        return divided(np.array([measure(s, 15) - measure(s, 150) for s in subjects]))
    few = (np.arange(24) % 4 == 0) == (kind == "small group")
    maps = [
        measure(s, n) for s, n in zip(subjects, np.where(few, 15, 150), strict=True)
    ]
    return divided(np.array(maps), few)


def explained_by_age(name, kind, rng):
    maps, tested = shuffled(name, kind, rng)
    age = rng.normal(size=len(maps)) + 1.5 * tested
    return divided(maps + by_subject(age) * maps.std(axis=0), tested, age=age)


def null_designs():
    yield "Signs flipped", partial(plain, "imagery", "conditions", size=5)
    both, visual = ("conditions", "groups"), ("ERSP", "Power", "ITPC")
    for title, design, kinds in (
        ("Two sites of 10", plain, (*both, "score")),
        ("One site of 12", partial(plain, n_sites=1, size=12), both),
        ("Unlike sites", unlike_sites, both),
        ("Missing channels", gaps, both),
        (
            "15 against 150 trials",
            unequal_trials,
            ("conditions", "small group", "large group"),
        ),
        ("Age explains it", explained_by_age, ("groups",)),
    ):
        for kind, name in product(kinds, visual):
            yield title, partial(design, name, kind)
    for covariate, kind in product((False, True), (*both, "score")):
        for n_sites, name in zip((2, 3, 5), visual, strict=True):
            title = f"{n_sites} sites of 4" + covariate * ", covariate"
            yield (
                title,
                partial(
                    plain, name, kind, n_sites=n_sites, size=4, covariate=covariate
                ),
            )


def level(seeds):
    rows = []
    for number, (title, design) in enumerate(null_designs()):
        generators = (np.random.default_rng([number, seed]) for seed in seeds)
        found = [p_value(design(rng)) for rng in generators]
        outcomes = [None if np.isnan(p) else p <= LEVEL for p in found]
        rows.append([title, *design.args, *rate(outcomes)])
    print_table(["Design", "Measure", "Test", "Findings", "Runs with a p-value"], rows)


def drawn(name, kind, rng):
    """Return eight subjects' real contrasts, or eight of each real group."""
    tensor = measured(name)
    if kind == "groups":
        rows = np.c_[rng.permutation(10), 10 + rng.permutation(10)][:8].ravel()
        return tensor[rows].mean(axis=1), rows // 10
    tensor = rng.permutation(tensor)[:8]
    return tensor[:, -1] - tensor[:, 0], None


def planted(name, kind, rng, size, width=1.0):
    """Add a Gaussian peak to real maps without an effect; power is raised by a share.

    Its deviation is ``width`` times two neighbours and a fifth of the other axes.
    """
    tensor = rng.permutation(measured(name))
    hops = shortest_path(neighbours(name), indices=rng.integers(tensor.shape[2]))
    freqs, times = (np.linspace(0, 5, n) - rng.uniform(1, 4) for n in tensor.shape[3:])
    squares = sum(axis**2 for axis in np.ix_(hops / 2, freqs, times))
    peak = size * np.exp(-squares / width**2 / 2)

    def raised(maps):
        return maps * (1 + peak) if name == "Power" else maps + peak

    if kind == "groups":
        maps = tensor.mean(axis=1)
        maps[1::2] = raised(maps[1::2])
        return maps, np.arange(len(maps)) % 2
    pairs = np.array([rng.permutation(own[:2]) for own in tensor[:16]])
    return raised(pairs[:, 0]) - pairs[:, 1], None


def cluster_p_value(name, maps, groups, rng, n_permutations=200):
    adjacency = mne.stats.combine_adjacency(neighbours(name), *maps.shape[2:])
    options = {"adjacency": adjacency, "n_permutations": n_permutations, "seed": rng}
    if groups is None:
        found = mne.stats.permutation_cluster_1samp_test(maps, **options)
    else:
        samples = [maps[groups == 0], maps[groups == 1]]
        found = mne.stats.permutation_cluster_test(samples, **options)
    return min(found[2], default=1)


# Planted sizes leave the weaker of the two tests short of certainty.
EFFECTS = [
    ("Real", partial(drawn, "imagery", "conditions")),
    ("Real", partial(drawn, "ERSP", "conditions")),
    ("Real", partial(drawn, "Power", "conditions")),
    ("Real", partial(drawn, "ERSP", "groups")),
    ("Real", partial(drawn, "Power", "groups")),
    ("Broad", partial(planted, "imagery", "conditions", size=1)),
    ("Broad", partial(planted, "ERSP", "conditions", size=1.8)),
    ("Broad", partial(planted, "Power", "conditions", size=0.7)),
    ("Broad", partial(planted, "ITPC", "conditions", size=0.09)),
    ("Broad", partial(planted, "ERSP", "groups", size=6)),
    ("Broad", partial(planted, "Power", "groups", size=3)),
    ("Broad", partial(planted, "ITPC", "groups", size=0.06)),
    ("Focal", partial(planted, "imagery", "conditions", size=5, width=0.35)),
    ("Focal", partial(planted, "ITPC", "groups", size=0.4, width=0.35)),
]


def power(seeds):
    rows = []
    for title, design in EFFECTS:
        found = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            maps, groups = design(rng)
            pooled = cluster_p_value(design.args[0], maps, groups, rng)
            found.append([p_value(divided(maps, groups)), pooled])
        shares = np.mean(np.less_equal(found, LEVEL), axis=0)
        rows.append([title, *design.args, *shares.round(2)])
    print_table(["Effect", "Measure", "Test", "Two sites", "Clusters, pooled"], rows)


def speed(seeds):
    """Compare left and right imagery in the default ERSP."""
    tensor, rows = ERSP().fit_transform(recordings(True)).values, []
    maps = (tensor[:, 0] - tensor[:, 1]).astype(float)
    for seed in seeds:
        own = timed(p_value, divided(maps))
        pooled = timed(cluster_p_value, "imagery", maps, None, seed, 1000)
        rows.append([f"{value:.3g}" for value in (*own, *pooled)])
    print_table(["Two sites (s)", "p", "Clusters, pooled (s)", "p"], rows)


STUDIES = {"level": (level, 500), "power": (power, 60), "speed": (speed, 1)}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__, seed=30000)
