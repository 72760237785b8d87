"""
From three labs' folders to the consortium's report
===================================================

Three labs each have too few patients for a paper, and are not allowed to share their
recordings. Here they fit one model, run two tests that they named in advance, and get a
report. In a real study each party runs one command on its own machine. Here they are
threads of one script.
"""

# %%
# Three folders of epochs
# -----------------------
# Each lab has a file per subject and a ``participants.tsv``. We simulate them, with
# different caps and two responses in common. We add a third, at 12 Hz, which is
# weaker in the patients.

import shutil
import socket
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from mne_fcncp.datasets import add_response, simulate_epochs
from mne_fcncp.study import check_site, init_study, join, serve

mne.set_log_level("warning")
folder, labs = Path(tempfile.mkdtemp()), ["lyon", "oslo", "turku"]
caps = ["biosemi16", "biosemi32", "biosemi16"]
simulation = simulate_epochs(3, 2, 0, 8, n_trials=40, montage=caps, random_state=0)
rng = np.random.default_rng(0)

for lab, subjects in zip(labs, simulation.sites.values(), strict=True):
    (folder / lab).mkdir()
    table = pd.DataFrame(
        {
            "participant_id": [f"sub-{n:02}" for n in range(1, 9)],
            "group": ["patient", "control"] * 4,
            "age": rng.integers(20, 60, 8),
        }
    )
    table.to_csv(folder / lab / "participants.tsv", sep="\t", index=False)
    for epochs, row in zip(subjects, table.itertuples(), strict=True):
        positions = np.array([channel["loc"][:3] for channel in epochs.info["chs"]])
        distances = np.linalg.norm(positions - [0, -0.07, 0.08], axis=1)
        amplitude = rng.normal(3e-6 if row.group == "patient" else 5e-6, 0.5e-6)
        response = amplitude * np.exp(-((distances / 0.07) ** 2))
        epochs = add_response(epochs, 12, 0.85, response)
        epochs.save(folder / lab / f"{row.participant_id}_epo.fif")

# %%
# The organiser writes the study file
# -----------------------------------
# ``[joint]`` chooses :class:`~mne_fcncp.JointNCP`, at its defaults. Each ``[[test]]``
# will be run on every component that it finds.

with socket.create_server(("127.0.0.1", 0)) as probe:
    free_port = probe.getsockname()[1]

study = f"""
name = "Three labs"
sites = ["lyon", "oslo", "turku"]

[network]
port = {free_port}
timeout = 300

[joint]

[[test]]
conditions = ["left", "right"]

[[test]]
name = "Diagnosis"
column = "group"
covariates = ["age"]
levels = {{ group = ["patient", "control"] }}
"""
(folder / "study.toml").write_text(study)
kits = init_study(folder / "study.toml", folder / "kits")  # mne-fcncp init

# %%
# Each lab decides what may leave
# -------------------------------
# Each lab gets a *kit*: a folder with the study file, its key and its ``policy.toml``.
# A new policy consents to nothing that this study sends. The study needs ``"totals"``:
# masked sums, of which the coordinator can read only the total over all labs. With
# ``"summaries"``, a lab also gives its counts and effects under its own name.

for kit in kits.values():
    policy = kit / "policy.toml"
    consents = 'allow = ["totals", "summaries"]'
    policy.write_text(policy.read_text().replace("allow = []", consents))

# %%
# ``mne-fcncp join KIT 'oslo/*_epo.fif' --check`` shows the lab its conditions and
# groups, and all that would be sent. Here is the part on the data and the tests.

files = {lab: folder / lab / "*_epo.fif" for lab in labs}
print(check_site(kits["oslo"], files["oslo"]).partition("Would leave")[0])

# %%
# Everyone runs one command
# -------------------------
# The coordinator runs ``mne-fcncp serve KIT`` and each lab
# ``mne-fcncp join KIT FILES --out DIR``.

with ThreadPoolExecutor(len(labs)) as machines:
    joined = [
        machines.submit(join, kits[lab], files[lab], folder / f"{lab}-results")
        for lab in labs
    ]
    model = serve(folder / "kits" / "coordinator", folder / "results")
for lab in joined:
    lab.result()

# %%
# What the coordinator can publish
# --------------------------------
# It has never seen a subject's value. It has the table of labs:

model.record_.sites

# %%
# It has the three responses, with their strength at each lab:

model.plot()

# %%
# And it has the tests. The patients' deficit is in the 12 Hz component alone.

diagnosis = model.record_.tests["Diagnosis"]
columns = ["estimate", "ci_low", "ci_high", "p_corrected", "i_squared"]
model.summary()[["peak_frequency"]].join(diagnosis.table[columns]).round(3)

# %%
# The forest plot shows each lab's own effect beside that of all.

diagnosis.plot()

# %%
# ``report.html`` has all of this, with warnings and a methods paragraph. Each lab's
# folder has the same report, with its own subjects added. The :doc:`deployment guide
# </deployment>` says what is withheld if a lab does not allow ``"summaries"``.

print(*sorted(path.name for path in (folder / "results").glob("[!.]*")), sep="\n")
shutil.rmtree(folder)
