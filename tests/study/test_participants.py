"""Who is analysed, from which files and in which group, and who may see that."""

import json
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_fcncp import read_fcncp, viz
from mne_fcncp.evaluation import compare_groups
from mne_fcncp.study import check_site, init_study, join, serve
from mne_fcncp.study.flower import prepare_site
from mne_fcncp.study.flower.store import read_site
from mne_fcncp.study.running import fit_study
from mne_fcncp.viz import view_of
from mne_fcncp.viz.report.document import assemble_report

GROUPS = ["patient", "control"] * 3


@pytest.fixture
def sites(tmp_path, make_subjects):
    """Two data sets with opposite codes, the table at the root and the epochs below."""
    roots = {}
    for seed, site in enumerate(["oslo", "turku"]):
        root = roots[site] = tmp_path / f"{site}&data"
        people = [f"sub-EMI_{seed}0{n}" for n in range(6)]
        for name, epochs in zip(people, make_subjects(seed, 6), strict=True):
            folder = root / "derivatives" / "mne" / name / "eeg"
            folder.mkdir(parents=True)
            epochs.save(folder / f"{name}_task-x_proc-clean_epo.fif")
            (folder / f"{name}_task-x_epo.fif").touch()
        codes = [(n + seed) % 2 + 1 for n in range(6)]
        table = pd.DataFrame({"participant_id": people, "group": codes})
        table[::-1].to_csv(root / "participants.tsv", sep="\t", index=False)
        levels = dict(zip(codes, GROUPS, strict=True))
        (root / "participants.json").write_text(
            json.dumps({"group": {"Levels": levels}})
        )
    return roots


@pytest.fixture
def study(study_file, joint):
    return study_file((joint[0], joint[1] + '[[test]]\nname = "G"\ncolumn = "group"\n'))


def page(model):
    return "".join(assemble_report(view_of(model), []).html)


@pytest.mark.slow
def test_a_site_sees_its_subjects_and_the_coordinator_does_not(
    sites, study, write_policy, tmp_path, monkeypatch
):
    monkeypatch.setattr(viz, "write_outputs", lambda *_, **__: None)
    init_study(study, kits := tmp_path / "kits")
    options = {"policy": write_policy("totals", "summaries")}
    report = check_site(kits / "turku", sites["turku"], **options)
    assert "sub-EMI_100: group = 2 (patient)\n    taken  " in report
    with ThreadPoolExecutor(3) as pool:
        central = pool.submit(serve, kits / "coordinator")
        runs = [
            pool.submit(join, kits / site, root, tmp_path / site, **options)
            for site, root in sites.items()
        ]
        central, _, turku = (run.result() for run in [central, *runs])
    turku.save(tmp_path / "turku-fcncp.h5")
    html = page(read_fcncp(tmp_path / "turku-fcncp.h5"))
    assert "6 subjects, 6 files passed over" in html and "turku&amp;data" in html
    row = html[html.index(">sub-EMI_100<") :].partition("</tr>")[0]
    assert ">patient<" in row and "proc-clean" in row and "task-x_epo.fif" in row
    assert "EMI_0" not in html
    assert "EMI" not in page(central) and not central.record_.files
    for path in (kits / "coordinator" / "results").iterdir():
        assert b"EMI_" not in path.read_bytes()

    model = fit_study(study, sites, {}, None)
    assert all(f">sub-EMI_{n}<" in page(model) for n in ("000", "105"))
    frames = {
        s: pd.read_csv(r / "participants.tsv", sep="\t") for s, r in sites.items()
    }
    for result in (model.record_.tests["G"], compare_groups(model, sites, frames)):
        assert result.scores["group"].values.tolist() == GROUPS * 2
        expected = central.record_.tests["G"].table["estimate"]
        assert_allclose(result.table["estimate"], expected, rtol=1e-4)


def test_flower_keeps_the_meanings_of_codes(sites, study, write_policy, tmp_path):
    init_study(study, kits := tmp_path / "kits")
    folder = tmp_path / "node"
    prepare_site(kits / "turku", sites["turku"], folder, policy=write_policy("totals"))
    sample = read_site(folder).measured.sample
    assert sample.meanings == {"group": {"2": "patient", "1": "control"}}
