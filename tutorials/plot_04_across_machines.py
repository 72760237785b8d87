"""
A study across machines
=======================

Two labs find what their recordings share, and neither sends a recording. In a real
study each party runs one command on its own machine; here they are threads of one
script, which talk over the same encrypted, authenticated connections.
"""

# %%
# The organiser writes the study file
# -----------------------------------
# It fixes the measure, its axes and the model for everyone. To let other machines in,
# it would also set ``address`` and ``listen`` under ``[network]``.

import socket
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mne

from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.study import check_site, init_study, join, serve, summarize_audit

mne.set_log_level("warning")
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
with socket.create_server(("127.0.0.1", 0)) as probe:
    free_port = probe.getsockname()[1]

study = f"""
name = "Tutorial"
sites = ["oslo", "turku"]

[network]
port = {free_port}
timeout = 120

[model]
n_components = 2
n_shared = 1
"""
study_file = folder / "study.toml"
_ = study_file.write_text(study)

# %%
# ``mne-fcncp init study.toml --out kits`` makes a kit for each party, with its key,
# its certificate and the study file. A site's kit also has its own policy file.

kits = init_study(study_file, folder / "kits")
print((kits["oslo"] / "policy.toml").read_text())

# %%
# Each site checks what would leave it
# ------------------------------------
# ``mne-fcncp join KIT FILES... --check`` reads the data and connects to nobody. The
# labs here have different caps and sampling rates, and one response in common.

simulation = simulate_epochs(n_shared=1, n_subjects=4, n_trials=30, random_state=0)
recordings = dict(zip(kits, simulation.sites.values(), strict=True))
print(check_site(kits["oslo"], recordings["oslo"]))

# %%
# Everyone runs one command
# -------------------------
# The coordinator runs ``mne-fcncp serve KIT`` and each site
# ``mne-fcncp join KIT FILES... --out DIR``, in any order. After a crash, the same
# command resumes.

with ThreadPoolExecutor(len(kits)) as machines:
    joined = {
        site: machines.submit(join, kit, recordings[site], folder / site)
        for site, kit in kits.items()
    }
    model = serve(folder / "kits" / "coordinator")

# %%
# The coordinator has the shared time and frequency profiles, and no site's components.

print(model.shared_["frequency"].shape, model.components_)

# %%
# A site has its own components too, with the scalp maps and subject loadings that
# never left it. They are also in its output folder, with tables and a report.

joined["oslo"].result().components_["oslo"].plot()

# %%
# What the data protection officer sees
# -------------------------------------
# ``mne-fcncp audit DIR`` sums up the site's log of every message that it sent. The
# :doc:`threat model </threat-model>` says what those messages can reveal, and the
# :doc:`deployment guide </deployment>` covers firewalls, proxies and certificates.

print(summarize_audit(folder / "oslo"))
scratch.cleanup()
