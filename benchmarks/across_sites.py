"""Error rates, coverage and power of the tests across sites, each from fit to test.

Runs are small, so that there can be many: see `MEASURE`, `MODEL` and `CAPS`. They
take a study's own way through `JointNCP`, on which subjects are measured only once.
"""

from functools import cache, partial

import mne
import numpy as np
import pandas as pd
from scipy import stats
from workloads import LEVEL, any_effect, print_rates, real_subjects, run_studies

from mne_fcncp import FCNCP, ITPC, NCP, JointNCP
from mne_fcncp.evaluation import compare_conditions, compare_groups
from mne_fcncp.evaluation.across_sites import run_here, sample_of
from mne_fcncp.evaluation.scores import joint_scores, scorer_of
from mne_fcncp.federation.effects.site import EffectsSite
from mne_fcncp.federation.effects.spec import PlannedTest
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.local_run import make_sites, run_sites
from mne_fcncp.federation.joint.settings import JointSettings

SFREQ = 50.0
TIMES = np.arange(-20, 46) / SFREQ
MEASURE = ITPC(
    [6, 9, 12, 15], n_cycles=3, times=np.arange(6) / 10, debias=True, missing="mask"
)
RANK = 2
MODEL = {"n_init": 1, "max_iter": 20, "tol": 1e-4}
CAPS = [
    ["Fz", "Cz", "Pz", "Oz"],
    ["Fz", "Cz", "C3", "Pz", "Oz", "P3"],
    ["Cz", "C3", "Pz", "P3", "Oz"],
]
INFOS = [mne.create_info(names, SFREQ, "eeg") for names in CAPS]
# Each response's frequency, latency and map.
RESPONSES = [
    (6, 0.1, {"Fz": 0.8, "Cz": 1, "C3": 0.6, "Pz": 0.3}),
    (14, 0.4, {"Oz": 1, "Pz": 0.7, "P3": 0.6}),
]
BURSTS = np.array(
    [
        np.exp(-(((TIMES - t) / 0.12) ** 2)) * np.cos(2 * np.pi * f * TIMES)
        for f, t, _ in RESPONSES
    ]
)
CONDITIONS = {"conditions": ["a", "b"]}
GROUPS = {"column": "group"}


def subject(rng, cap, counts, amplitudes):
    """Return epochs of unit noise; ``amplitudes`` is by condition and response."""
    codes = rng.permutation(np.repeat([0, 1], counts))
    maps = np.array([[own.get(name, 0) for name in CAPS[cap]] for *_, own in RESPONSES])
    signals = np.einsum(
        "kr,rc,rt->kct", np.broadcast_to(amplitudes, (2, 2)), maps, BURSTS
    )
    data = signals[codes] + rng.standard_normal((len(codes), *signals.shape[1:]))
    events = np.column_stack([100 * np.arange(len(codes)), 0 * codes, codes + 1])
    return mne.EpochsArray(1e-5 * data, INFOS[cap], events, TIMES[0], {"a": 1, "b": 2})


def measure(sites):
    return make_sites(sites, MEASURE, None)[1]


def study(rng, sites, tests, tables=None):
    """Fit a joint model to measured sites, and return the tests' results by name."""
    settings = JointSettings(
        n_components=RANK, random_state=int(rng.integers(2**31)), **MODEL
    )
    run_sites(
        JointCoordinator(settings, [site.name for site in sites]), sites, "in_process"
    )
    planned = [PlannedTest(**test) for test in tests.values()]
    members = []
    for site in sites:
        table = tables and tables[site.name]
        sample = sample_of(site.name, planned, site.tensor, site.tensor, table, True)
        inputs = site.name, planned, sample, scorer_of(site)
        members.append(EffectsSite(*inputs, min_cell=1, summaries=False))
    return dict(zip(tests, run_here(planned, members, RANK, True), strict=True))


def verdicts(results):
    return {name: any_effect(result) for name, result in results.items()}


def unlike_sites(rng):
    """Three caps, gains and balances of groups. Age moves the first response."""
    sites, tables = {}, {}
    designs = zip((1.0, 0.4, 0.5), (10, 40, 30), ((3, 3), (1, 6), (6, 1)), strict=True)
    for cap, (gain, n_trials, sizes) in enumerate(designs):
        groups = np.repeat(["control", "patient"], sizes)
        older = rng.permutation(np.resize(["control", "patient"], len(groups)))
        ages = rng.uniform(20, 50, len(groups)) + 25 * (older == "patient")
        tables[str(cap)] = pd.DataFrame(
            {
                "group": groups,
                "older": older,
                "age": ages,
                "mood": rng.gamma(2, 5, len(ages)),
            }
        )
        sizes = gain * rng.lognormal(0, 0.15, (len(ages), 1, 2))
        sizes[..., 0] *= 1.1 - (ages[:, None] - 45) / 50
        sites[str(cap)] = [subject(rng, cap, [n_trials] * 2, size) for size in sizes]
    tests = {
        "Unlike sites: conditions": CONDITIONS,
        "Unlike sites: groups": GROUPS,
        "Unlike sites: a symptom score": {"column": "mood", "continuous": True},
        "Groups that differ in age, with age as covariate": {
            "column": "older",
            "covariates": ["age"],
        },
        "The same without the covariate (a real difference)": {"column": "older"},
    }
    return verdicts(study(rng, measure(sites), tests, tables))


def oddball_sites(rng, size):
    return {
        str(cap): [
            subject(rng, cap, [15, 150], size * rng.lognormal(0, 0.15, 2))
            for _ in range(4)
        ]
        for cap in range(3)
    }


def oddball(rng, size, name):
    sites = oddball_sites(rng, size)
    return verdicts(
        study(rng, measure(sites), {f"15 against 150 trials, {name}": CONDITIONS})
    )


def oddball_noise(rng):
    return oddball(rng, 0, "noise")


def oddball_response(rng):
    return oddball(rng, 0.8, "an equal response")


def nearly_equal(rng):
    """Noise, with counts as unequal as they can be before trials are held out."""
    sites = {
        str(cap): [subject(rng, cap, [20, 22], 0) for _ in range(10)]
        for cap in range(3)
    }
    tests = {"20 against 22 trials, noise": CONDITIONS}
    return verdicts(study(rng, measure(sites), tests))


@cache
def imagery():
    return [own.crop(-0.5, 1).pick(own.ch_names[::4]) for own in real_subjects()]


def defaults(rng):
    """Fit and test at the defaults, with random labels on real trials."""
    subjects = []
    for n in rng.permutation(10):
        own = imagery()[n].copy()
        own.events[:, 2] = 1 + (rng.permutation(len(own)) >= len(own) // 5)
        own.event_id = {"rare": 1, "common": 2}
        subjects.append(own)
    sites = [subjects[first::3] for first in range(3)]
    model = JointNCP(random_state=rng).fit(sites)
    groups = {str(n): np.resize([0, 1], len(own)) for n, own in enumerate(sites)}
    results = {
        "Real: a fifth of the trials against the rest": compare_conditions(
            model, sites
        ),
        "Real: random groups": compare_groups(model, sites, groups),
    }
    return verdicts(results)


def oddball_at_one_site(rng):
    found = {}
    for size, name in ((0, "noise"), (0.8, "an equal response")):
        subjects = [
            subject(rng, 0, [15, 150], size * rng.lognormal(0, 0.15, 2))
            for _ in range(8)
        ]
        model = NCP(RANK, measure=MEASURE, random_state=rng, **MODEL).fit(subjects)
        result = compare_conditions(model, subjects, random_state=rng)
        found[f"One site, 15 against 150 trials, {name}"] = any_effect(result)
    return found


def uneven_tensor(rng):
    """Noise, as a clipped tensor. Counts vary, and patients have three fewer."""
    groups = np.repeat([0, 1], 8)
    counts = rng.integers(20, 31, 16) - 3 * groups
    tensor = MEASURE.fit_transform([subject(rng, 0, [n, n], 0) for n in counts])
    one = NCP(RANK, random_state=rng, **MODEL).fit(tensor)
    sites, labels = [tensor[::2], tensor[1::2]], dict.fromkeys("01", groups[::2])
    two = JointNCP(RANK, random_state=rng, **MODEL).fit(sites)
    results = {
        "Patients with fewer trials, one site's tensor": compare_groups(
            one, tensor, groups, random_state=rng
        ),
        "The same as two sites": compare_groups(two, sites, labels),
    }
    return verdicts(results)


def fcncp(rng):
    sites, tables = {}, {}
    for cap, (gain, sizes) in enumerate(zip((1.4, 0.7), ((4, 4), (2, 6)), strict=True)):
        tables[str(cap)] = pd.DataFrame(
            {"group": np.repeat(["control", "patient"], sizes)}
        )
        sizes = gain * rng.lognormal(0, 0.15, (8, 2))
        sites[str(cap)] = [subject(rng, cap, [25, 25], size) for size in sizes]
    model = FCNCP(3, 2, measure=MEASURE, n_init=1, tol=1e-4, random_state=rng).fit(
        sites
    )
    results = {
        "`FCNCP`: conditions": compare_conditions(model, sites),
        "`FCNCP`: groups": compare_groups(model, sites, tables),
    }
    return verdicts(results)


def affected(rng, is_patient, deviations, n_trials=20):
    """Make the first response larger in condition a, and the second in controls."""
    planted = np.array([[0.7, 0.73 - 0.2 * is_patient], [0.6, 0.73 - 0.2 * is_patient]])
    return subject(rng, 1, [n_trials] * 2, planted * np.exp(0.15 * deviations))


@cache
def population():
    """Return subjects of so many trials that their mean scores are the true ones."""
    rng, spread = np.random.default_rng(0), stats.norm.ppf((np.arange(40) + 0.5) / 40)
    subjects = [affected(rng, group, z, 1000) for group in (0, 1) for z in spread]
    return measure({"all": subjects})[0]


def planted(rng):
    """Five sites of three controls and three patients."""
    groups = np.repeat([0, 1], 3)
    sites = measure(
        {
            str(n): [affected(rng, g, rng.normal(size=2)) for g in groups]
            for n in range(5)
        }
    )
    table = pd.DataFrame({"group": np.array(["control", "patient"])[groups]})
    tests = {"conditions": CONDITIONS, "groups": GROUPS}
    results = study(rng, sites, tests, {site.name: table for site in sites})
    conclusion, places = sites[0].outcome.conclusion, sites[0].arrangement.rows["0"]
    true = joint_scores(
        conclusion, places, population().tensor, population().folds, "whole"
    ).values
    effects = (
        (true[:, 0] - true[:, 1]).mean(axis=0),
        (true[:40] - true[40:]).mean(axis=(0, 1)),
    )
    found = {}
    for (name, result), effect in zip(results.items(), effects, strict=True):
        row = result.table.loc[effect.argmax()]
        found[f"Five sites of six find the effect of {name}"] = (
            row["p_corrected"] <= LEVEL
        )
        found[f"The interval covers the effect of {name}"] = (
            row["ci_low"] <= effect.max() <= row["ci_high"]
        )
    return found


def planted_at_one_site(rng):
    groups = np.repeat([0, 1], 3)
    subjects = [affected(rng, g, rng.normal(size=2)) for g in groups]
    model = NCP(RANK, measure=MEASURE, random_state=rng, **MODEL).fit(subjects)
    results = {
        "conditions": compare_conditions(model, subjects, random_state=rng),
        "groups": compare_groups(model, subjects, groups, random_state=rng),
    }
    # Six subjects have few permutations, so the t test is the more generous rival.
    found = {}
    for name, result in results.items():
        t, df = result.table["statistic"].abs().max(), 5 if name == "conditions" else 4
        found[f"One site of six finds any effect of {name}"] = any_effect(result)
        found[f"The same by a t test ({name})"] = bool(4 * stats.t.sf(t, df) <= LEVEL)
    return found


RUNS = {
    unlike_sites: 200,
    oddball_noise: 200,
    oddball_response: 200,
    defaults: 150,
    fcncp: 200,
    planted: 100,
    planted_at_one_site: 100,
    # These guard the rules on unequal trial counts.
    oddball_at_one_site: 200,
    nearly_equal: 200,
    uneven_tensor: 200,
}
STUDIES = {
    one_run.__name__: (partial(print_rates, one_run, part), n_runs)
    for part, (one_run, n_runs) in enumerate(RUNS.items())
}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__, seed=13000)
