"""How often the checks of sites name a site that is late, and one that is on time."""

import mne
import numpy as np
from workloads import print_table, real_subjects, run_studies, timed, visual_subjects

from mne_fcncp import ITPC, JointNCP
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.site_checks import check_sites, describe_lags
from mne_fcncp.tensors.sites import measure_sites

MEASURE = ITPC([10], times=[0.4], missing="mask")  # only the ERPs are of use here
LAG, TOLERANCE = 0.06, 0.02
SMALL_CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
HEADER = ["Recordings", "Sites", "First site's lag (ms)", "It is named"]
HEADER += ["Within 20 ms", "Within the margin", "Median margin (ms)"]
HEADER += ["A site on time is named"]


def measured(subjects, lag=0):
    shifted = [epochs.copy().shift_time(lag) for epochs in subjects]
    return measure_sites(MEASURE, {"all": shifted})[1]["all"]


def unlike(epochs):
    """Another cap, rate and reference."""
    epochs = epochs.copy().set_eeg_reference("average").resample(100)
    return epochs.pick([n for n in epochs.ch_names if n.title() in SMALL_CAP])


def few_trials(epochs):
    return mne.concatenate_epochs([epochs[name][:2] for name in epochs.event_id])


def without_response(epochs):
    """Turn over every second trial of a condition, so that the response cancels."""
    data = epochs.get_data()
    for code in epochs.event_id.values():
        data[np.flatnonzero(epochs.events[:, 2] == code)[::2]] *= -1
    return mne.EpochsArray(
        data, epochs.info, epochs.events, epochs.tmin, epochs.event_id
    )


def divided(first, others, n_sites, seed):
    """Deal the subjects to sites, of which the first has its own version of them."""
    dealt = np.random.default_rng(seed).permutation(len(first.tensor)) % n_sites
    sites = {}
    for n, own in enumerate([first] + [others] * (n_sites - 1)):
        tensor, erp = own.tensor[dealt == n], own.erp[dealt == n]
        sites[str(n)] = Measurement(tensor, None, erp, own.settings)
    return sites


def row(title, lag, studies):
    outcomes = []
    for sites in studies:
        table, first = check_sites(sites), next(iter(sites))
        named, (found, margin) = set(describe_lags(table)), table.iloc[0, :2]
        error, wrong = abs(found - lag), named - {first} if lag else named
        outcomes.append(
            [first in named, error <= TOLERANCE, error <= margin, margin, bool(wrong)]
        )
    hits, near, covered, _, false = np.sum(outcomes, axis=0).astype(int)
    margin = round(1000 * np.median(outcomes, axis=0)[3])
    return [title, len(sites), round(1000 * lag), hits, near, covered, margin, false]


def real(seeds):
    visual, motor = visual_subjects(), real_subjects()
    silent, noisy = [*map(without_response, visual)], [*map(few_trials, visual)]
    cases = [
        ("visual", visual, visual, [2, 3, 4], [0, LAG]),
        ("visual", visual, visual, [3], [-LAG]),
        ("visual, unlike caps", [*map(unlike, visual)], visual, [2, 3], [0, LAG]),
        ("visual, others with 6 trials", visual, noisy, [2, 3], [0]),
        ("visual, no response", silent, silent, [2, 3, 4], [0]),
        ("motor imagery", motor, motor, [2, 3, 4], [0]),
        ("motor imagery", motor, motor, [2], [LAG]),
    ]
    rows = []
    for title, first, others, counts, lags in cases:
        rest = measured(others)
        for lag in lags:
            own = measured(first, lag)
            for n_sites in counts:
                studies = (divided(own, rest, n_sites, seed) for seed in seeds)
                rows.append(row(title, lag, studies))
    print_table(HEADER, rows)


def simulated(seeds):
    """Sites with private responses, which must not pass for a lag."""

    def study(n_sites, n_shared, lag, seed):
        options = {"n_trials": 20, "sfreq": 100, "montage": "biosemi16", "snr": 2}
        sites = simulate_epochs(n_sites, n_shared, random_state=seed, **options).sites
        for epochs in sites["site_1"]:
            epochs.shift_time(lag)
        return measure_sites(MEASURE, sites)[1]

    rows = [
        row(f"{n_shared} shared", lag, (study(n, n_shared, lag, s) for s in seeds))
        for n, n_shared, lag in [(2, 0, 0), (3, 2, 0), (3, 2, LAG)]
    ]
    print_table(HEADER, rows)


def cost(seeds):
    subjects = visual_subjects()
    sites = {"a": subjects[::2], "b": subjects[1::2]}
    fit, model = timed(JointNCP(random_state=seeds[0]).fit, sites)
    checks, _ = timed(check_sites, measure_sites(model.measure_, sites)[1])
    print_table(["Fit (s)", "Of which checks (s)"], [[f"{fit:.1f}", f"{checks:.2f}"]])


if __name__ == "__main__":
    studies = {"real": (real, 100), "simulated": (simulated, 100), "cost": (cost, 1)}
    run_studies(studies, __doc__, seed=5000)
