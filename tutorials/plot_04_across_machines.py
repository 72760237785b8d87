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
# It fixes the analysis for everyone. To let other machines in, it would also set
# ``address`` and ``listen`` under ``[network]``.

import socket
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mne

from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.study import (
    check_site,
    give_consent,
    init_study,
    join,
    review_consent,
    serve,
    summarize_audit,
)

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

# %%
# Each site consents, and checks its data
# ---------------------------------------
# ``mne-fcncp consent KIT`` shows what the study asks for, and records a yes in the
# site's policy. Both labs also agree to the optional summaries, which a report needs.

print(review_consent(kits["oslo"]))
for kit in kits.values():
    give_consent(kit, summaries=True)

# %%
# ``mne-fcncp join KIT FILES... --check`` reads the data and connects to nobody. The
# labs here have different caps and sampling rates, and one response in common.

simulation = simulate_epochs(n_shared=1, n_subjects=4, n_trials=30, random_state=0)
recordings = dict(zip(kits, simulation.sites.values(), strict=True))
check = check_site(kits["oslo"], recordings["oslo"], details=False)
print(*check.splitlines()[:2], sep="\n")  # the rest repeats what would leave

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
# The coordinator has the shared time and frequency profiles, and the labs' summaries.
# It has no subject's values.

model.record_.sites

# %%
# A site has its own components too, with the subjects' loadings, which never left
# it. They are also in its output folder, with tables and a report.

joined["oslo"].result().components_["oslo"].plot()

# %%
# What the data protection officer sees
# -------------------------------------
# ``mne-fcncp audit DIR`` sums up the site's log of every message that it sent. The
# :doc:`threat model </threat-model>` says what those messages can reveal, and the
# :doc:`deployment guide </deployment>` covers firewalls, proxies and certificates.

print(summarize_audit(folder / "oslo", details=False))
scratch.cleanup()
