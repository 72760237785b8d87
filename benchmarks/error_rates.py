"""Family-wise error and power of the statistics, each run from fit to test."""

from functools import cache, partial

import numpy as np
from workloads import LEVEL, any_effect, print_rates, real_subjects, run_studies

from mne_fcncp import FCNCP, ITPC, NCP
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.evaluation import compare_conditions, compare_groups

MODES = ("channel", "frequency", "time")
SIZES = {"n_channels": 10, "n_freqs": 14, "n_times": 16}
CONTRAST = {"left": 1, "right": -1}
GROUPS = np.repeat(["a", "b"], 8)
GAIN = 1.5


def simulate(rng, gain=1.0):
    """Return two sites of 16 subjects, with three components, and the first's truth.

    Scores vary by 20% between subjects and 15% between a subject's conditions. ``gain``
    multiplies component 0 in one condition, and component 1 in one group.
    """
    study = simulate_tensors(2, 2, 1, len(GROUPS), random_state=rng, **SIZES)
    sites = {}
    for name, tensor in study.sites.items():
        scores = rng.lognormal(0, 0.2, (16, 1, 3)) * rng.lognormal(0, 0.15, (16, 2, 3))
        scores[:, 0, 0] *= gain
        scores[GROUPS == "a", :, 1] *= gain
        profiles = [study.truth[name][mode] for mode in MODES]
        clean = np.einsum("scr,er,fr,tr->sceft", scores, *profiles, optimize=True)
        noise = rng.normal(0, 0.5 * np.sqrt(np.mean(clean**2)), clean.shape)
        noisy = tensor.copy(data=np.maximum(clean + noise, 0))
        sites[name] = noisy.assign_coords(condition=list(CONTRAST))
    return sites, study.truth["site_1"]


def fit(sites, rng):
    """Return the first site's components: three responses and the noise floor."""
    return FCNCP(4, random_state=rng).fit(sites).components_["site_1"]


def significant(result):
    return (result.table["p_corrected"] <= LEVEL).to_numpy()


def verdicts(components, tensor, groups, rng):
    data, options = (components, tensor), {"n_permutations": 999, "random_state": rng}
    results = {
        "Conditions": compare_conditions(*data, **options),
        "Groups": compare_groups(*data, groups, **options),
        "Group by condition": compare_groups(
            *data, groups, contrast=CONTRAST, **options
        ),
        "Conditions, `refit=False` (circular)": compare_conditions(
            *data, refit=False, **options
        ),
    }
    return {name: any_effect(result) for name, result in results.items()}


def simulated_null(rng):
    sites, _ = simulate(rng)
    return verdicts(fit(sites, rng), sites["site_1"], GROUPS, rng)


@cache
def real_tensor():
    measure = ITPC(range(3, 31, 2), times=np.arange(-0.2, 0.81, 0.05), debias=True)
    return measure.fit_transform(real_subjects())[:, :, ::2]


def real_null(rng):
    """Swap the conditions of subjects at random, and draw their groups."""
    tensor = real_tensor().copy(deep=True)
    swapped = rng.random(len(tensor)) < 0.5
    for values in (tensor.data, tensor["n_trials"].data):
        values[swapped] = values[swapped, ::-1]
    components = NCP(6, random_state=rng).fit(tensor).components_
    return verdicts(components, tensor, rng.permutation(["a", "b"] * 5), rng)


def planted_effect(rng):
    """Return, for each test, whether it finds its effect."""
    sites, truth = simulate(rng, GAIN)
    components, tensor = fit(sites, rng), sites["site_1"]
    cosines = [truth[mode].T @ components.factors[mode] for mode in MODES]
    partners = np.prod(cosines, axis=0).argmax(axis=1)
    options = {"n_permutations": 999, "random_state": rng}
    conditions = compare_conditions(components, tensor, **options)
    groups = compare_groups(components, tensor, GROUPS, **options)
    return {
        f"Conditions, +{GAIN - 1:.0%}": significant(conditions)[partners[0]],
        f"Groups, +{GAIN - 1:.0%}": significant(groups)[partners[1]],
    }


STUDIES = {
    "simulated": (partial(print_rates, simulated_null, 0), 300),
    "real": (partial(print_rates, real_null, 1), 300),
    "power": (partial(print_rates, planted_effect, 2), 50),
}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__, seed=7000)
