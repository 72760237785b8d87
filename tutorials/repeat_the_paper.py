"""
Repeat the paper's analysis
===========================

The FCNCP paper decomposes the ITPC of ERPWAVELAB's tutorial data set 2: 14 subjects,
whose left or right hand held a load that was suddenly increased. They form two sites of
seven. Each site's rank explains 95% of its frequency unfolding (45 and 43 in the
paper), and 15 components are shared in frequency and time.

Run ``python tutorials/repeat_the_paper.py [FOLDER]``. Without a folder of ERPWAVELAB
files, it downloads the archive, about 115 MB.

The script is tested on files written in that format. The real archive and its address
are untried. The paper does not say which subjects went to which site: here the first
seven form one, so the ranks and components may differ from those printed there.
"""

import argparse
from pathlib import Path

from mne_fcncp import FCNCP
from mne_fcncp.datasets import fetch_erpwavelab, read_erpwavelab
from mne_fcncp.evaluation import plot_pca

parser = argparse.ArgumentParser(description="Repeat the FCNCP paper's analysis.")
parser.add_argument("folder", nargs="?", help="ERPWAVELAB files (default: download)")
parser.add_argument("--output", type=Path, default="paper-results", help="a new folder")
arguments = parser.parse_args()
output = arguments.output
if output.is_file() or any(output.glob("*")):
    parser.error(f"{output} is in use. Name a new folder with --output.")

tensor = read_erpwavelab(arguments.folder or fetch_erpwavelab())
if tensor.sizes["subject"] != 14:
    parser.error(
        f"The paper has 14 subjects, and the folder {tensor.sizes['subject']}."
    )
sites = {"client 1": tensor[:7], "client 2": tensor[7:]}

model = FCNCP("pca", 15, coupled_modes=("frequency", "time"), tol=1e-8, random_state=0)
model.fit(sites)

output.mkdir(parents=True, exist_ok=True)
model.save(output / "paper-fcncp.h5")
plot_pca(sites, show=False).savefig(output / "figure-3-pca.png", dpi=150)
model.plot_correlations(show=False).savefig(
    output / "figure-4-correlations.png", dpi=150
)
model.plot_shared(show=False).savefig(output / "figures-5-6-shared.png", dpi=150)

for site, components in model.components_.items():
    print(f"{site}: rank {len(components)}, error {model.relative_error_[site]:.3f}")
print(f"{(model.p_values_ < 0.05).sum()} of the 15 matches beat chance.")

# The paper reports beta (15 to 30 Hz) and gamma (30 to 75 Hz) responses within 100 ms.
early = model.summary().query("kind == 'shared' and peak_time <= 0.1")
print(early[["peak_channel", "peak_frequency", "peak_time", "agreement"]].to_string())
print(f"The model and figures are in {output}.")
