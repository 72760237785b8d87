import errno
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mne_fcncp import FCNCP, NCP, read_fcncp
from mne_fcncp.viz import check_outputs, write_outputs
from mne_fcncp.viz.report import outputs
from mne_fcncp.viz.report.views import View


def figures(folder):
    return sorted(path.stem for path in (folder / "figures").glob("*.png"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def small(rough_fit):
    return rough_fit(NCP(1), np.random.default_rng(0).random((3, 4, 5)))


@pytest.mark.slow
def test_any_site_names_give_safe_files_and_text_cells(study, rough_fit, tmp_path):
    names = ["../Å", "../å", "=SUM(大连)" + "x" * 300]
    model = rough_fit(FCNCP(1, 1), dict.fromkeys(names, study.sites["site_1"]))
    folder = tmp_path / "new" / "out"
    assert write_outputs(model, folder) == folder / "report.html"
    assert not plt.get_fignums()
    assert figures(folder) == [
        "caps",
        "convergence",
        "correlations",
        "shared",
        "site1-a_components",
        "site2-a_components",
        f"site3-sum-{'x' * 34}_components",
    ]
    assert (folder / "figures" / "shared.pdf").read_bytes().startswith(b"%PDF")
    if os.name == "posix":
        assert {path.stat().st_mode & 0o777 for path in contents(folder)} == {0o600}
    saved = read_fcncp(folder / "model-fcncp.h5")
    assert list(saved.components_) == names
    table = pd.read_csv(folder / "components.csv")
    assert list(table.site) == [*names[:2], f"'{names[2]}"]
    np.testing.assert_allclose(table.weight, model.summary().weight)
    loadings = pd.read_csv(folder / "loadings.csv").set_index(["site", "mode"])
    np.testing.assert_allclose(
        loadings.sort_index(kind="stable").loading["../å", "channel"],
        model.components_["../å"].factors["channel"][:, 0],
    )
    shared = pd.read_csv(folder / "shared.csv").query("mode == 'time'")
    np.testing.assert_allclose(shared.label, model.coords_["time"])
    np.testing.assert_allclose(shared.loading, model.shared_["time"][:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("who", "expected"),
    [
        ("coordinator", ["convergence", "correlations", "shared"]),
        ("site", ["caps", "shared", "site1-site-1_components"]),
    ],
)
def test_a_partial_model_writes_what_it_holds(partial_models, tmp_path, who, expected):
    report = write_outputs(partial_models[who], tmp_path).read_text("utf-8")
    assert figures(tmp_path) == expected
    assert (tmp_path / "loadings.csv").exists() == (who == "site")
    assert ("site_2" in report) == (who == "coordinator")


@pytest.mark.slow
def test_no_shared_component_still_gives_a_report(rough_fit, tmp_path):
    tensors = list(np.random.default_rng(0).random((2, 3, 4, 5)))
    model = rough_fit(FCNCP(1, 0, coupled_modes=(1, 2)), tensors)
    assert "share no component" in write_outputs(model, tmp_path).read_text("utf-8")
    assert "shared" not in figures(tmp_path)
    assert pd.read_csv(tmp_path / "shared.csv").empty


@pytest.mark.slow
def test_overwriting_replaces_all_results_and_nothing_else(small, rough_fit, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    large = rough_fit(NCP(7), np.random.default_rng(0).random((5, 6, 7)))
    write_outputs(large, tmp_path)
    assert figures(tmp_path) == ["components_page1", "components_page2", "convergence"]
    (tmp_path / "figures" / "components_page1-edited.png").write_text("mine")
    with pytest.raises(FileExistsError, match="--overwrite"):
        write_outputs(small, tmp_path)
    assert len(read_fcncp(tmp_path / "model-fcncp.h5").components_) == 7

    write_outputs(small, tmp_path, overwrite=True)
    assert len(read_fcncp(tmp_path / "model-fcncp.h5").components_) == 1
    assert figures(tmp_path) == ["components", "components_page1-edited", "convergence"]
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_the_model_survives_a_failure_in_drawing(small, tmp_path, monkeypatch):
    def fail(*args):
        raise MemoryError

    monkeypatch.setattr(View, "pages", fail)
    with pytest.raises(MemoryError):
        write_outputs(small, tmp_path)
    saved = read_fcncp(tmp_path / "model-fcncp.h5")
    assert saved.relative_error_ == small.relative_error_


def test_checking_creates_nothing_and_refuses_what_cannot_work(tmp_path):
    check_outputs(tmp_path / "a" / "b")
    assert not list(tmp_path.iterdir())
    (tmp_path / "figures").touch()
    for folder in (tmp_path, tmp_path / "figures", tmp_path / "figures" / "below"):
        with pytest.raises(NotADirectoryError, match="figures is not a folder"):
            check_outputs(folder, overwrite=True)
    (tmp_path / "out" / "report.html").mkdir(parents=True)
    with pytest.raises(IsADirectoryError, match=r"report\.html is a folder"):
        check_outputs(tmp_path / "out", overwrite=True)


def test_a_table_open_in_excel_costs_neither_the_old_results_nor_the_new(
    small, rough_fit, tmp_path, monkeypatch
):
    def as_on_windows(act):
        def refuse_if_open(path, *args, **kwargs):
            if tmp_path / "loadings.csv" in (path, *args):
                raise PermissionError(errno.EACCES, "used by another process")
            return act(path, *args, **kwargs)

        return refuse_if_open

    monkeypatch.setattr(View, "pages", lambda *_: [])
    write_outputs(small, tmp_path)
    before, new = (
        contents(tmp_path),
        rough_fit(NCP(2), np.arange(60.0).reshape(3, 4, 5)),
    )
    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(Path, name, as_on_windows(getattr(Path, name)))
        with pytest.raises(PermissionError, match=r"loadings\.csv: .* such as Excel"):
            check_outputs(tmp_path, overwrite=True)
        with pytest.raises(PermissionError, match=r"Excel.*saved as .*pending-results"):
            write_outputs(new, tmp_path, overwrite=True)
    assert before.items() <= contents(tmp_path).items()
    assert len(read_fcncp(tmp_path / "pending-results/model-fcncp.h5").components_) == 2
    write_outputs(new, tmp_path, overwrite=True)
    assert contents(tmp_path).keys() == before.keys()
    assert len(read_fcncp(tmp_path / "model-fcncp.h5").components_) == 2


def test_a_full_disk_is_found_before_the_fit(tmp_path, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match=f"{tmp_path.name}: the disk is full"):
        check_outputs(tmp_path / "out")


def test_a_joint_models_tables_hold_its_results(joint_models, tmp_path, monkeypatch):
    monkeypatch.setattr(View, "pages", lambda *_: [])
    model = joint_models["all"]
    write_outputs(model, tmp_path)
    assert {path.name for path in tmp_path.glob("*.csv")} < set(outputs.TABLE_NAMES)
    table = pd.read_csv(tmp_path / "components-by-site.csv", index_col=[0, 1])
    pd.testing.assert_frame_equal(
        table, model.by_site_, check_dtype=False, check_index_type=False
    )
    subjects = pd.read_csv(tmp_path / "subject-strengths.csv")
    means = subjects.groupby(["component", "site"])["strength"].mean()
    known = table["strength"].dropna()
    np.testing.assert_allclose(means[known.index], known)

    write_outputs(joint_models["coordinator"], tmp_path, overwrite=True)
    assert not (tmp_path / "subject-strengths.csv").exists()
    assert not (tmp_path / "loadings.csv").exists()
