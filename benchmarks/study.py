"""The paper's study, against equations 5-9 with plain sweeps on the same kernels."""

import time

import numpy as np
from workloads import paper_sized_study, print_table

from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.coupling import pull_towards_sites
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging.protocol import run
from mne_fcncp.messaging.transports.in_process import InProcessTransport
from mne_fcncp.solvers.hals import sweep
from mne_fcncp.solvers.matching import match_sites
from mne_fcncp.solvers.model import unit_rows
from mne_fcncp.solvers.penalties import Penalties
from mne_fcncp.solvers.products import Tensor
from mne_fcncp.solvers.starts import SEARCH_TOL, random_model, standings_of

RANKS, N_SHARED, MODES = {"site_1": 45, "site_2": 43}, 15, (3, 4)


def plain_sweep(tensor, model, penalties):
    return sweep(tensor, model, penalties, precise=True, n_passes=1)


def plain_local_fit(tensor, rank, settings):
    """Sweep from the start that a site would take, to the site's tolerance."""
    (rng,) = np.random.default_rng(settings.random_state).spawn(1)
    model = random_model(rank, standings_of(tensor), rng)
    while True:
        before, model = model, plain_sweep(tensor, model, Penalties())
        if abs(before.error - model.error) < SEARCH_TOL:
            return model


def plain_study(sites, settings):
    """Return the objective after each round, and the seconds since the start."""
    start = time.perf_counter()
    tensors = [Tensor(tensor.to_numpy()) for tensor in sites.values()]
    ranks = zip(tensors, RANKS.values(), strict=True)
    models = [plain_local_fit(tensor, rank, settings) for tensor, rank in ranks]
    groups = match_sites([[m.factors[n] for n in MODES] for m in models], N_SHARED)
    models = [
        model.take([*chosen, *np.setdiff1d(range(model.rank), chosen)])
        for model, chosen in zip(models, groups.T, strict=True)
    ]

    def uploads(mode):
        return np.stack([model.factors[mode][:N_SHARED] for model in models])

    shared, trace = {n: unit_rows(uploads(n).sum(axis=0)) for n in MODES}, []
    for _ in range(settings.max_iter):
        pull, before = Penalties(anchors=shared, rho=settings.rho), models
        models = [
            plain_sweep(*pair, pull) for pair in zip(tensors, models, strict=True)
        ]
        shared = {n: pull_towards_sites(shared[n], uploads(n), 1) for n in MODES}
        pull = Penalties(anchors=shared, rho=settings.rho)
        trace.append((sum(map(pull.objective, models)), time.perf_counter() - start))
        changes = [abs(a.error - b.error) for a, b in zip(before, models, strict=True)]
        if max(changes) < settings.tol:
            break
    return np.array(trace)


def our_study(sites, settings):
    """Return the objective after each round, and the seconds since the start."""
    start, trace = time.perf_counter(), []
    coordinator = Coordinator(settings, list(sites))
    members = {name: Site(name, tensor, settings) for name, tensor in sites.items()}

    def note():
        if coordinator.n_rounds:
            objective = coordinator.record.history[-1, 0]
            trace.append((objective, time.perf_counter() - start))

    run(coordinator, InProcessTransport(members), note)
    return np.array(trace)


def main():
    rows, ratios = [], []
    for seed in range(5):
        sites = paper_sized_study(seed)
        settings = Settings(
            n_components=RANKS, n_shared=N_SHARED, n_init=1, random_state=seed
        )
        plain, ours = plain_study(sites, settings), our_study(sites, settings)
        # The two may end in different minima: race to the one that both reach.
        target = max(plain[-1, 0], ours[-1, 0])
        seconds = [
            trace[np.argmax(trace[:, 0] <= target), 1] for trace in (plain, ours)
        ]
        ratios.append(seconds[0] / seconds[1])
        ends = [
            f"{trace[-1, 0]:.6f} in {trace[-1, 1]:.1f} s" for trace in (plain, ours)
        ]
        rows.append(
            (seed, *ends, "{:.1f} s, {:.1f} s".format(*seconds), f"{ratios[-1]:.1f}x")
        )
    rows.append(("Median", "", "", "", f"{np.median(ratios):.1f}x"))
    header = [
        "Seed",
        "Plain sweeps end at",
        "FCNCP ends at",
        "To the higher of the two",
        "Ratio",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
