from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mne_fcncp import FCNCP, ITPC, JointNCP, Power, read_fcncp
from mne_fcncp.cli.values import parse_axis, parse_ranks, parse_sites
from mne_fcncp.datasets import simulate_epochs
from mne_fcncp.viz.report import outputs

SITES = ["--site", "a=a/*-epo.fif", "--site", "b=b/*-epo.fif"]
EXAMPLE = Path(__file__).parents[2] / "datasets" / "study.toml"
JOINT = ["--method", "joint"]
SMALL = ["--freqs", "5:9:2", "--times", "-0.1:0.5:0.1", "--n-components", "1"]


@pytest.fixture(scope="module")
def study():
    return simulate_epochs(2, 1, 0, 2, n_trials=12, montage="biosemi16", random_state=0)


@pytest.fixture
def files(study, tmp_path, monkeypatch):
    """Work in a folder with the files of sites a and b."""
    monkeypatch.chdir(tmp_path)
    for name, subjects in zip("ab", study.sites.values(), strict=True):
        (tmp_path / name).mkdir()
        for number, epochs in enumerate(subjects):
            epochs.save(tmp_path / name / f"s{number}-epo.fif", fmt="double")
    return tmp_path


@pytest.fixture
def fitted(monkeypatch):
    """Collect the models that the command would write, to skip their figures."""
    models = []
    monkeypatch.setattr(outputs, "write_outputs", lambda m, *_, **__: models.append(m))
    return models


@pytest.mark.slow
def test_demo_finds_what_was_planted(run, tmp_path):
    status, output, _ = run("demo", "--out", tmp_path)
    assert status == 0 and str(tmp_path / "report.html") in output
    table = pd.read_csv(tmp_path / "components.csv")
    planted = {"site_1": (12, 0.65), "site_2": (28, 0.1), "site_3": (15, 0.05)}
    for site, private in planted.items():
        rows = table[table.site == site].sort_values(["kind", "peak_frequency"])
        assert list(rows.kind) == ["private", "shared", "shared"]
        freqs, times = np.transpose([private, (6, 0.2), (20, 0.45)])
        np.testing.assert_allclose(rows.peak_frequency, freqs, atol=1)
        np.testing.assert_allclose(rows.peak_time, times, atol=0.03)
    model = read_fcncp(tmp_path / "model-fcncp.h5")
    assert model.converged_ and model.record_.averages.evoked["left"].nave == 15
    assert "Test 'Left against right'" in output
    assert (tmp_path / "figures" / "shared.png").is_file()
    assert (tmp_path / "figures" / "stability.pdf").is_file()
    assert (tmp_path / "report.html").is_file()


def test_real_demo_is_the_manuals_first_analysis(run, data_path, tmp_path, fitted):
    arguments = ["--dataset", "eegbci", "--data-path", data_path, "--out", tmp_path]
    assert run("demo", *arguments, "--quiet") == (0, "", "")
    (model,) = fitted
    freqs, times = (
        model.coords_[m][p.argmax(axis=0)] for m, p in model.shared_.items()
    )
    assert ((freqs < 8) & (times >= 0.15) & (times <= 0.6)).any()
    assert model.record_.sites["channels"].tolist() == [64, 32, 19]
    beta = model.record_.averages.tfr["right"].crop(0.4, 0.7, 20, 26)
    assert beta.get_data("C3").mean() < -0.5
    tests = model.record_.tests
    assert tests["Anywhere"].table["p_value"].item() < 0.05

    page = Path(__file__).parents[2] / "docs" / "first-analysis.md"
    text = page.read_text(encoding="utf-8")
    for name, row in tests["Lateralisation"].table.iterrows():
        figures = row[["estimate", "ci_low", "ci_high", "p_corrected"]]
        assert (
            "| {} | {:.1f} | {:.1f} to {:.1f} | {:.3f} |".format(name, *figures) in text
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "baseline"),
    [
        ([], (-0.261, -0.16)),
        (["--baseline", "-0.3:-0.2"], (-0.3, -0.2)),
        (["--baseline", "(None, None)"], (-0.261, None)),
        (["--baseline", "none"], None),
    ],
)
def test_fit_takes_ersp_and_its_baseline(run, files, fitted, options, baseline):
    arguments = "fit", *SITES, *SMALL, "--n-shared", 0, "--out", "out", *options
    assert run(*arguments, "--measure", "ersp")[0] == 0
    assert fitted[0].measure_.baseline == baseline
    assert fitted[0].components_["a"].signed
    if options:
        assert "is for --measure ersp" in run(*arguments)[2]


@pytest.mark.slow
def test_fit_gives_what_python_gives(run, study, files, monkeypatch):
    monkeypatch.setattr(outputs, "_write_pages", lambda *_: None)  # the demo draws
    status, *_ = run(
        "fit", *SITES, *SMALL, "--n-shared", 1, "--out", "out", "--seed", 3
    )
    assert status == 0
    saved = read_fcncp(files / "out" / "model-fcncp.h5")
    measure = ITPC([5, 7, 9], times=np.arange(-1, 6) / 10, debias=True)
    expected = FCNCP(1, 1, measure=measure, random_state=3)
    expected.fit(dict(zip("ab", study.sites.values(), strict=True)))
    for mode, profiles in expected.shared_.items():
        np.testing.assert_allclose(saved.shared_[mode], profiles, atol=1e-4)
    assert list(saved.components_["b"].coords["subject"]) == ["s0-epo", "s1-epo"]


def test_every_option_reaches_the_model(run, files, fitted):
    options = (
        "--measure power --n-cycles 2 --condition right --pick Cz --pick Fz --pick Oz "
        "--missing mask --n-components b=2 --n-shared 1 --coupling exact --seed 5 "
        "--n-resamples 1 --max-iter 900 --n-jobs 1 --quiet --out out --reference Pz "
        "--delay b=0.05"
    )
    assert run("fit", *SITES, *SMALL, *options.split()) == (0, "", "")
    (model,) = fitted
    assert isinstance(model.measure_, Power) and model.measure_.missing == "mask"
    assert model.measure_.n_cycles == [2, 2, 2]
    assert model.measure_.reference == ["Pz"]
    assert model.site_checks_["delay"].to_dict() == {"a": 0, "b": 0.05}
    assert model.n_components == {"a": 1, "b": 2}
    assert (model.coupling, model.n_resamples, model.max_iter) == ("exact", 1, 900)
    assert (model.seed_, model.n_jobs) == (5, 1)
    coords = model.components_["a"].coords
    assert list(coords["condition"]) == ["right"]
    assert set(coords["channel"]) == {"Cz", "Fz", "Oz"}


@pytest.mark.slow
def test_the_joint_method_has_its_own_defaults(run, files, fitted):
    options = ["fit", *SITES, *JOINT, *SMALL[:4], "--out", "out"]
    assert run(*options)[0] == 0
    assert run(*options, "--n-components", 1, "--missing", "common")[0] == 0
    default, chosen = fitted
    assert default.get_params(deep=False) == JointNCP(
        measure=default.measure, random_state=0
    ).get_params(deep=False)
    assert (default.measure_.missing, chosen.measure_.missing) == ("mask", "common")
    assert chosen.n_components_ == 1


@pytest.mark.parametrize(("method", "kind"), [("fcncp", FCNCP), ("joint", JointNCP)])
def test_the_demo_of_a_method_is_at_its_defaults(run, study, monkeypatch, method, kind):
    def fit(model, sites):
        raise ValueError(model.get_params() == kind(random_state=0).get_params())

    monkeypatch.setattr(kind, "fit", fit)
    monkeypatch.setattr("mne_fcncp.datasets.simulate_epochs", lambda *_, **__: study)
    assert "Error: True" in run("demo", "--method", method, "--out", "unused")[2]


@pytest.mark.slow
def test_eeglab_and_tfr_files_give_the_same_as_fif(run, study, files, fitted):
    freqs, n_cycles = [6.0, 8.0, 10.0], 2
    for number, (first, second) in enumerate(zip(*study.sites.values(), strict=True)):
        first.export(files / "a" / f"s{number}.set")
        tfr = second.compute_tfr("morlet", freqs, n_cycles=n_cycles, output="complex")
        tfr.save(files / "b" / f"s{number}-tfr.h5")
    options = "--freqs 6,8,10 --n-cycles 2 --times 0:0.5:0.1 --measure itpc --out out"
    options += " --n-components 1 --n-shared 1"
    assert run("fit", *SITES, *options.split())[0] == 0
    others = ["--site", "a=a/*.set", "--site", "b=b/*.h5"]
    assert run("fit", *others, *options.split())[0] == 0
    for mode, profiles in fitted[0].shared_.items():
        np.testing.assert_allclose(fitted[1].shared_[mode], profiles, atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (SITES[:2], "only site is 'a'"),
        ([*SITES, "--site", "c/*.fif"], "Give a name and its files"),
        ([*SITES, "--site", "c=c/*.fif"], "Site 'c': no file matches 'c/*.fif'"),
        ([*SITES, "--site", "c=a"], "Site 'c': a is a folder"),
        ([*SITES, "--site", "c=b/../a/s0-epo.fif"], "Sites 'a' and 'c' both have"),
        ([*SITES, "--freqs", "4-30"], "--freqs is '4-30'"),
        ([*SITES, "--freqs", "30:4"], "rising"),
        ([*SITES, "--freqs", "4:nan"], "--freqs is '4:nan'"),
        ([*SITES, "--freqs", "4:8:1:2"], "FIRST:LAST:STEP"),
        ([*SITES, "--times", "-200:800"], "times in seconds"),
        ([*SITES, "--times", "0:1:1e-320"], "more than 10,000"),
        ([*SITES, "--n-components", "0"], "1 or more, or pca"),
        ([*SITES, "--n-components", "c=2"], "Choose from ['a', 'b']"),
        ([*SITES, "--n-components", "a=2"], "no rank for ['b']"),
        ([*SITES, "--n-shared", "two"], "0 or more, or auto"),
        ([*SITES, "--n-shared", "9"], "Site 'a' has 8 components"),
        ([*SITES, *JOINT, "--n-shared", "auto"], "--n-shared is for FCNCP"),
        ([*SITES, *JOINT, "--coupling", "exact"], "--coupling is for FCNCP"),
        ([*SITES, *JOINT, "--n-components", "a=2"], "without a site's name"),
        ([*SITES, *JOINT, "--n-components", "pca"], "1 or more, or auto"),
        ([*SITES, "--study", "s.toml", "--seed", "0"], "--seed is set by the study"),
        ([*SITES, "--study", "s.toml", "--participants", "c=p"], "Give NAME=FILE"),
        ([*SITES, "--study", EXAMPLE], "has the sites ['dalian', "),
        ([*SITES, "--participants", "a=p.tsv"], "tests of a --study file"),
        ([*SITES, "--delay", "a=60"], "looks like milliseconds"),
        ([*SITES, "--delay", "a=60ms"], "one number of seconds"),
        ([*SITES, "--delay", "c=0.06"], "--delay names the site 'c'"),
        ([*SITES, "--condition", "up"], "'up'"),
        ([*SITES, "--pick", "Xz"], "Xz"),
        ([*SITES, "--n-jobs", "0"], "n_jobs"),
    ],
)
def test_mistakes_get_one_message_and_leave_nothing(run, files, arguments, message):
    status, _, errors = run("fit", *arguments, "--out", "out", "--quiet")
    assert status == 1 and errors.startswith("Error: ") and message in errors
    assert not (files / "out").exists()


def test_a_damaged_file_is_named(run, files):
    (files / "b" / "s1-epo.fif").write_bytes(b"not FIF")
    status, _, errors = run("fit", *SITES, "--out", "out")
    assert status == 1 and "Site 'b', subject 's1-epo'" in errors


@pytest.mark.parametrize("command", [["demo"], ["fit", *SITES]])
def test_an_occupied_folder_is_refused_before_the_fit(run, files, monkeypatch, command):
    monkeypatch.setattr(FCNCP, "fit", lambda *_: pytest.fail("the fit started"))
    (files / "report.html").write_text("earlier")
    status, _, errors = run(*command, "--out", files)
    assert status == 1 and "--overwrite" in errors
    assert (files / "report.html").read_text() == "earlier"


def test_a_data_path_without_real_data_is_refused(run, tmp_path):
    status, _, errors = run("demo", "--data-path", tmp_path, "--out", tmp_path)
    assert status == 1 and "--dataset eegbci" in errors


def test_patterns_find_each_subject_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a" / "deep").mkdir(parents=True)
    subjects = ["a/deep/s-2.fif", "a/s-epo.fif", "a/t_split-01_epo.fif"]
    for name in [*subjects, "a/._s-epo.fif", "b[1]=x.set"]:
        (tmp_path / name).touch()
    sites = parse_sites(["a=a/**/*.fif", "b/ø=b[1]=x.set", "a=a/s-epo.fif"])
    assert {name: [p.as_posix() for p in paths] for name, paths in sites.items()} == {
        "a": subjects,
        "b/ø": ["b[1]=x.set"],
    }


def test_axes_include_both_ends_without_rounding_noise():
    assert parse_axis("-0.3:0.3:0.1", "", 1) == [-0.3, -0.2, -0.1, 0, 0.1, 0.2, 0.3]
    assert parse_axis("4:6.5", "", 1) == [4, 5, 6]
    assert parse_axis("4, 8,16", "", 1) == [4, 8, 16]


def test_a_sites_own_rank_wins_in_any_order():
    assert parse_ranks(["b=PCA", "5"], ["a", "b"]) == {"a": 5, "b": "pca"}
