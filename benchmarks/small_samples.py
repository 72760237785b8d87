"""Small sites and small groups: heterogeneity, random effects and the test of groups.

Every figure is from `compare_conditions` or `compare_groups` on a fitted `JointNCP`.
Each cell of its tensors is a component, so a call gives `N_CELLS` independent runs.
"""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from workloads import LEVEL, print_table, rate, run_studies

from mne_fcncp import NCP, JointNCP
from mne_fcncp.evaluation import compare_conditions, compare_groups

N_CELLS = 10
AXES = {
    "channel": [f"E{n}" for n in range(N_CELLS)],
    "frequency": 4.0 + np.arange(N_CELLS),
    "time": np.arange(N_CELLS) / 10,
}


def tensor(name, scores):
    """Return a site whose subjects have these scores, by condition and component."""
    values, cells = np.zeros((*scores.shape[:2], *[N_CELLS] * 3)), range(N_CELLS)
    values[..., cells, cells, cells] = 100 + scores
    coords = {
        "subject": [f"{name}-{n}" for n in range(len(scores))],
        "condition": list("abcd"[: scores.shape[1]]),
    }
    return xr.DataArray(values, coords | AXES, [*coords, *AXES])


@cache
def fit():
    """Return a model across sites, and one of a single site."""
    rng = np.random.default_rng(0)
    sites = {k: tensor(k, rng.uniform(-99, 99, (12, 2, N_CELLS))) for k in "xy"}
    models = JointNCP(N_CELLS, random_state=0), NCP(N_CELLS, random_state=0)
    joint, single = models[0].fit(sites), models[1].fit(sites["x"])
    for own in (joint.components_["x"], single.components_):
        maps = own.factors["channel"]
        assert np.allclose(maps @ maps.T, np.eye(N_CELLS), atol=0.01), "cells are mixed"
    return joint, single


def compare(model, rng, sites, n_conditions=1, spreads=1, between=0, age=False, **by):
    """Test new subjects. Each of ``sites`` is a size, or its groups' sizes.

    The subjects' deviation is ``spreads``, by site, times ``by["group"]``, and that of
    the sites' true effects is ``between``. ``by["score"]`` draws a score to test.
    """
    tensors, tables = {}, {}
    for k, (sizes, spread) in enumerate(
        zip(sites, np.resize(spreads, len(sites)), strict=True)
    ):
        groups = np.repeat(range(np.size(sizes)), sizes)
        n, effect = len(groups), between * rng.normal(size=N_CELLS)
        deviations = spread * np.resize(by.get("group", 1), np.size(sizes))[groups]
        scores = rng.normal(size=(n, n_conditions, N_CELLS)) * deviations[:, None, None]
        table = pd.DataFrame({"group": groups, "age": rng.uniform(20, 70, n)})
        weights = np.ones(n) if n_conditions > 1 else groups == 0
        if "score" in by:
            table["group"] = weights = by["score"](rng, size=n)
        scores[:, 0] += np.outer(weights, effect)
        tensors[f"s{k}"], tables[f"s{k}"] = tensor(k, scores), table
    covariates = (
        {"age": {k: t["age"].to_numpy() for k, t in tables.items()}} if age else None
    )
    if n_conditions > 1:
        return compare_conditions(model, tensors, covariates=covariates)
    groups = {k: table["group"].to_numpy() for k, table in tables.items()}
    if isinstance(model, NCP):
        covariates = covariates and {"age": covariates["age"]["s0"]}
        tensors, groups = tensors["s0"], groups["s0"]
    options = {"continuous": "score" in by, "n_permutations": 999, "random_state": rng}
    if "score" not in by:
        options["levels"] = {"group": list(range(len(sites[0])))}
    return compare_groups(model, tensors, groups, covariates=covariates, **options)


NORMAL, SKEWED = np.random.Generator.normal, np.random.Generator.exponential
SIX, UNLIKE = [6] * 5, {"spreads": [1, 2, 4]}
HETEROGENEITY = {
    "5 sites of 6, 2 conditions": {"sites": SIX, "n_conditions": 2},
    "5 sites of 6, 3 conditions": {"sites": SIX, "n_conditions": 3},
    "5 sites of 6, 4 conditions": {"sites": SIX, "n_conditions": 4},
    "5 sites of 10, 4 conditions": {"sites": [10] * 5, "n_conditions": 4},
    "20 sites of 6, 2 conditions": {"sites": [6] * 20, "n_conditions": 2},
    "Sites of 6, 20, 40, 2 conditions": {"sites": [6, 20, 40], "n_conditions": 2},
    "Sites of 6, 20, 40, 4 conditions": {"sites": [6, 20, 40], "n_conditions": 4},
    "Unlike spreads, 2 conditions": {"sites": SIX, "n_conditions": 2} | UNLIKE,
    "Unlike spreads, 4 conditions": {"sites": SIX, "n_conditions": 4} | UNLIKE,
    "5 sites of 6, 3 conditions and age": {
        "sites": SIX,
        "n_conditions": 3,
        "age": True,
    },
    "5 sites of 3 + 3": {"sites": [(3, 3)] * 5},
    "5 sites of 3 + 3, and age": {"sites": [(3, 3)] * 5, "age": True},
    "5 sites of 8 + 2": {"sites": [(8, 2)] * 5},
    "5 sites of 3 + 3 + 3": {"sites": [(3, 3, 3)] * 5},
    "5 sites of 6, a score": {"sites": SIX, "score": NORMAL},
    "5 sites of 10, a skewed score": {"sites": [10] * 5, "score": SKEWED},
}
FOUR, SPREAD_OUT = (20, 3, 3, 3), [(7, 3, 0, 0), (7, 0, 3, 0), (6, 0, 0, 3)]
GROUPS = {
    "20, 3, 3, 3 at one site, permuted": {"sites": [FOUR]},
    "20, 3, 3, 3 at one site, with age": {"sites": [FOUR], "age": True},
    "20, 3, 3, 3 over two sites": {"sites": [(10, 2, 1, 2), (10, 1, 2, 1)]},
    "20, 3, 3, 3, a small group at each site": {"sites": SPREAD_OUT},
    "20, 3 over two sites": {"sites": [(10, 2), (10, 1)]},
    "Small groups vary twice as much, permuted": {
        "sites": [FOUR],
        "group": [1, 2, 2, 2],
    },
    "The same over three sites": {"sites": SPREAD_OUT, "group": [1, 2, 2, 2]},
}


def share(model, rng, n_runs, column, **design):
    calls = range(-(-n_runs // N_CELLS))
    found = [compare(model, rng, **design).table[column] for _ in calls]
    return rate([None if np.isnan(p) else p < LEVEL for p in np.ravel(found)])[0]


def paule_mandel(estimates, errors):
    """Return the estimate, by bisection."""
    low, high = 0.0, 1e6
    for _ in range(100):
        weights = 1 / (errors**2 + (middle := (low + high) / 2))
        mean = weights @ estimates / weights.sum()
        too_little = weights @ (estimates - mean) ** 2 > len(estimates) - 1
        low, high = (middle, high) if too_little else (low, middle)
    return mean


def generator(seeds, part):
    return np.random.default_rng(seeds.start).spawn(part + 1)[part]


def random_effects(seeds):
    """Print the largest difference from bisection, in the least standard error."""
    (model, _), rng, differences = fit(), generator(seeds, 0), []
    while len(differences) < len(seeds):
        sites = rng.integers(4, 15, rng.integers(2, 9))
        spreads, between = rng.lognormal(0, 0.7, len(sites)), rng.choice([0, 0.3, 1, 5])
        result = compare(model, rng, sites, 2, spreads, between)
        for component, own in result.by_site.groupby("component"):
            estimates, errors = own[["estimate", "standard_error"]].to_numpy().T
            found = result.table.loc[component, "random_estimate"]
            differences.append((found - paule_mandel(estimates, errors)) / errors.min())
    worst = np.abs(differences).max()
    print(f"Random effects in {len(differences)} cases: within {worst:.1e} errors")


def heterogeneity(seeds):
    (model, _), rng, n_runs = fit(), generator(seeds, 1), len(seeds)
    rows = (
        [
            name,
            share(model, rng, n_runs, "p_heterogeneity", **design),
            share(model, rng, -(-n_runs // 4), "p_heterogeneity", between=2, **design),
        ]
        for name, design in HETEROGENEITY.items()
    )
    print_table(["Heterogeneity", "Equal effects", "Unequal effects"], rows)


def small_groups(seeds):
    (joint, single), rng, rows = fit(), generator(seeds, 2), []
    for name, design in GROUPS.items():
        model = joint if len(design["sites"]) > 1 else single
        rows.append([name, share(model, rng, len(seeds), "p_value", **design)])
    print_table(["Groups", "False findings"], rows)


STUDIES = {
    "random": (random_effects, 2000),
    "heterogeneity": (heterogeneity, 1000),
    "groups": (small_groups, 1000),
}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__, seed=31000)
