"""What JointNCP costs: against NCP on the pooled tensor, and as a consortium grows."""

import tracemalloc
import warnings

import mne
import numpy as np
import xarray as xr
from workloads import paper_sized_study, print_table, timed, visual_subjects

from mne_fcncp import ITPC, NCP, JointNCP
from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.federation.joint.coordinator import JointCoordinator
from mne_fcncp.federation.joint.settings import JointSettings
from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.messaging.codec import encode

N_SITES, RANK = 20, 8


def against_pooled():
    visual = ITPC(debias=True, missing="mask").fit_transform(visual_subjects())
    paper = [t.transpose("subject", ...) for t in paper_sized_study(0).values()]
    workloads = [
        ("uci-visual, 3 sites", [visual[k::3].copy() for k in range(3)], 4),
        ("uci-visual, 3 sites", [visual[k::3].copy() for k in range(3)], 10),
        ("Simulated, 2 sites of 7 x 2 x 64 x 61 x 72", paper, 45),
    ]
    rows = []
    for name, sites, rank in workloads:
        values = np.concatenate(sites)
        pooled = xr.DataArray(
            values.reshape(-1, *values.shape[2:]), attrs=sites[0].attrs
        )
        runs = []
        for seed in range(3):
            joint, model = timed(JointNCP(rank, random_state=seed).fit, sites)
            alone, peer = timed(NCP(rank, random_state=seed).fit, pooled)
            runs.append([joint, alone, model.relative_error_ - peer.relative_error_])
        joint, alone, excess = np.mean(runs, axis=0)
        rows.append([name, rank, f"{joint:.2f}", f"{alone:.2f}"])
        rows[-1] += [f"{joint / alone:.2f}", f"{excess:+.1e}"]
    print_table(
        ["Data", "Rank", "JointNCP, s", "NCP, s", "Ratio", "Error less NCP's"], rows
    )


def traffic(tensors):
    """Return one site's peak of extra memory, and its largest reply in bytes."""
    leader = JointCoordinator(JointSettings(n_components=RANK), list(tensors))
    sites = {name: JointSite(name, tensor, None) for name, tensor in tensors.items()}
    name, asked = next(iter(tensors)), []
    while requests := leader.requests():
        asked.append(requests[name])
        leader.advance({key: sites[key].handle(requests[key]) for key in sites})
    tracemalloc.start()
    site = JointSite(name, tensors[name], None)
    largest = max(len(encode(0, b"", site.handle(request))) for request in asked)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / tensors[name].nbytes, largest


def growth():
    full = simulate_tensors(N_SITES, RANK, 0, 25, noise=0.3, random_state=0).sites
    tenth = {name: t[: 2 + k % 2].copy() for k, (name, t) in enumerate(full.items())}
    rows = []
    for tensors in (tenth, full):
        seconds, model = timed(JointNCP(RANK, random_state=0).fit, tensors)
        memory, n_bytes = traffic(tensors)
        rows.append([sum(map(len, tensors.values())), f"{seconds:.1f}"])
        rows[-1] += [model.n_exchanges_, f"{memory:.2f}", n_bytes]
    header = [f"Subjects at {N_SITES} sites", "Seconds", "Exchanges"]
    print_table(
        [*header, "A site's extra memory / tensor", "Largest reply, bytes"], rows
    )
    print("A subject's tensor:", next(iter(full.values())).shape[1:])


if __name__ == "__main__":
    mne.set_log_level("error")
    warnings.simplefilter("ignore", RuntimeWarning)  # short epochs, and flat channels
    against_pooled()
    growth()
