"""The right files are taken, or the user is asked; and all advice works."""

import re
import shutil
from pathlib import Path

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from mne_fcncp import ITPC, find_subjects
from mne_fcncp.fusion.subjects import name_subjects
from mne_fcncp.inputs.participants import find_table
from mne_fcncp.inputs.subjects import files_of, list_sources
from mne_fcncp.study import check_site
from mne_fcncp.study.flower import prepare_site
from mne_fcncp.study.flower.store import read_site

MEASURE = ITPC([10], times=[0], debias=True)
# What it wrote for one subject and docs/pipeline_config.py, with the raw data set.
PIPELINE = Path(__file__).with_name("mne-bids-pipeline-1.10.1.txt")


@pytest.fixture
def put(make_epochs, tmp_path):
    """Write files by their paths, and return the folder. Only epochs have content."""

    def save(*names, epochs=None):
        for name in names:
            path = tmp_path / "data" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            if name.endswith("epo.fif"):
                own = epochs or make_epochs(list(name.encode()))
                own.save(path, overwrite=True)
        return tmp_path / "data"

    return save


def save_set(path, n_trials, *names):
    """Write EEGLAB epochs or, with one trial, a continuous recording."""
    data = np.random.default_rng(list(path.name.encode())).normal(
        size=(2, 151, n_trials)
    )
    types = np.resize(names or ["left"], n_trials).tolist()
    fields = [(name, object) for name in ("type", "latency", "epoch")]
    events = [(types[n], 51.0 + 151 * n, n + 1.0) for n in range(n_trials)]
    epochs = [(n + 1.0, types[n], 0.0) for n in range(n_trials)]
    content = {
        **{"data": data, "nbchan": 2, "pnts": 151, "trials": n_trials, "srate": 100.0},
        **{"xmin": -0.5, "xmax": 1.0},
        "chanlocs": np.array([("Cz",), ("Pz",)], [("labels", object)]),
        "event": np.array(events, fields),
        "epoch": np.array(
            epochs, [(name, object) for name in ("event", "eventtype", "eventlatency")]
        ),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    savemat(path, content, appendmat=False)


def taken(X):
    return [path.name for source in list_sources(X) for path in files_of(source)]


def advised(said, pattern):
    error = said[0].message if isinstance(said, pytest.WarningsRecorder) else said.value
    return re.search(pattern, str(error))[1]


@pytest.fixture
def pipeline(put):
    names = PIPELINE.read_text().split()
    return put(*{n.replace("sub-01", f"sub-0{k}") for n in names for k in range(1, 5)})


@pytest.mark.slow
def test_the_output_of_mne_bids_pipeline_needs_no_option(
    pipeline, kit, command, fit_command, tmp_path
):
    clean = [f"sub-0{n}_task-imagery_proc-clean_epo.fif" for n in range(1, 5)]
    derived = pipeline / "derivatives" / "mne-bids-pipeline"
    for X in (pipeline, derived.parent, derived, derived / "sub-*"):
        assert taken(X) == clean
        assert find_table(X) == pipeline / "participants.tsv"
    assert [*name_subjects(pipeline, None)] == [name[:6] for name in clean]
    halves = "--site", f"a={derived}/sub-0[12]", "--site", f"b={derived}/sub-0[34]"
    read, others = fit_command(*halves).record_.files["b"]["sub-04"]
    assert [Path(path).name for path in read] == clean[3:] and len(others) == 3
    _, report = command("join", kit, pipeline, "--check", "--details")
    assert re.findall(r"taken .*[/\\](.*)", report) == clean
    assert len(re.findall("passed over .*icafit_epo", report)) == 4
    stored = read_site(prepare_site(kit, pipeline, tmp_path / "node")).measured
    assert stored.files["sub-04"] == (read, others)


def test_a_pipeline_that_stopped_halfway_is_noticed(pipeline):
    assert "icafit" in taken(find_subjects(pipeline, processing="icafit"))[0]
    for label in ("clean", "ica"):
        for path in pipeline.rglob(f"*_proc-{label}_epo.fif"):
            path.unlink()
    with pytest.warns(RuntimeWarning, match="fitted and not applied") as said:
        guessed = find_subjects(pipeline)
    label = advised(said, r"--processing (\w+)")
    assert find_subjects(pipeline, processing=label) == guessed
    for one in guessed:
        one.files[0].unlink()
    with pytest.raises(ValueError, match="only the epochs that were filtered"):
        find_subjects(pipeline)


@pytest.mark.parametrize(
    "versions",
    [
        ["_task-x-", "_task-x_cleaned-"],
        ["-", "_ica-", "_clean-"],
        ["_task-x_proc-ica_", "_task-x_proc-ica_desc-cleaned_"],
        ["_acq-a_", "_acq-a_proc-ssp_"],
    ],
)
@pytest.mark.parametrize("folder", ["", "sub-01/eeg/"])
def test_a_known_order_decides(put, versions, folder):
    names = [f"sub-01{version}epo.fif" for version in versions]
    root = put(*(folder + name for name in names))
    assert taken(root) == names[-1:] and find_subjects(root)[0].label == "sub-01"


@pytest.mark.parametrize(
    "versions",
    [
        ["_desc-ica", "_desc-filtered"],
        ["_proc-ica", "_proc-ica_desc-interp"],
        ["_acq-a", "_acq-b"],
        ["", "_old"],
        ["_desc-ar", "_desc-csd"],
        ["_proc-clean", "_proc-clean_desc-csd"],
        ["_desc-ica", "_run-1_desc-filtered"],
    ],
)
def test_an_unknown_order_is_a_question_that_can_be_answered(put, versions):
    names = [f"sub-01_task-x{version}_epo.fif" for version in versions]
    root = put(*names)
    with pytest.raises(ValueError, match="may hold the same trials") as said:
        find_subjects(root)
    labels = re.findall(r"'(.*?)'", advised(said, r"one of \[(.*?)\]"))
    answers = [taken(find_subjects(root, processing=label)) for label in labels]
    assert sorted(answers) == sorted([name] for name in names)
    assert advised(said, r"--processing (\S+),") in labels


@pytest.mark.parametrize(
    ("likely", "other"), [("_desc-preproc", ""), ("_proc-clean", "_desc-csd")]
)
def test_a_likely_order_is_a_warning_that_can_be_answered(put, likely, other):
    root = put(*(f"sub-{n}{label}_epo.fif" for n in "12" for label in (likely, other)))
    with pytest.warns(RuntimeWarning, match="do not say which was made last") as said:
        guessed = find_subjects(root)
    assert len(said) == 1
    assert taken(guessed) == [f"sub-{n}{likely}_epo.fif" for n in "12"]
    assert find_subjects(root, processing=advised(said, r"=\'(\w+)")) == guessed


def test_files_of_one_name_are_told_apart_by_a_pattern(put):
    root = put(*(f"sub-{n}/{f}/sub-{n}_epo.fif" for n in "12" for f in ("eeg", "old")))
    with pytest.raises(ValueError, match="Remove one") as said:
        find_subjects(root)
    found = list_sources(advised(said, "such as '(.*?)'"))
    assert found == sorted(root.glob("*/eeg/*"))


def test_the_advised_task_has_the_cleaned_epochs(put):
    root = put("sub-1_epo.fif", "sub-1_task-x_proc-clean_epo.fif")
    with pytest.raises(ValueError, match="several tasks") as said:
        find_subjects(root)
    assert "clean" in taken(find_subjects(root, task=advised(said, r"--task (\w+)")))[0]


@pytest.mark.parametrize(
    "name", ["_task-x_desc-{}_", "_{}-", "-{}-", "_cond-{}_proc-clean_", "_{}_cleaned-"]
)
def test_a_file_for_each_condition_is_one_subject(put, make_epochs, name):
    whole = [make_epochs(seed) for seed in range(2)]
    for n, epochs in enumerate(whole):
        for side in epochs.event_id:
            root = put(f"sub-0{n}{name.format(side)}epo.fif", epochs=epochs[side])
    assert_allclose(
        MEASURE.fit_transform(root), MEASURE.fit_transform(whole), atol=1e-5
    )
    with pytest.warns(RuntimeWarning, match="is sub-00 again.* if you give the folder"):
        ITPC([10], times=[0], debias=True, missing="mask").fit(root / "*")


def test_eeglab_files_for_each_condition_are_one_subject(tmp_path):
    for event, n_trials in (("go", 4), ("stop", 3), ("raw", 1)):
        save_set(tmp_path / f"sub-01_task-x_{event}.set", n_trials, event)
    assert MEASURE.fit_transform(tmp_path).n_trials.values.tolist() == [[4, 3]]
    save_set(tmp_path / "sub-01_task-x_binned.set", 7, "B1", "B2")
    with pytest.raises(ValueError, match="may hold the same trials"):
        find_subjects(tmp_path)


def test_renamed_events_do_not_make_new_trials(put, make_epochs):
    put("sub-1_desc-a_epo.fif", epochs=make_epochs(event_id={"1": 1, "2": 2}))
    root = put("sub-1_desc-b_epo.fif", epochs=make_epochs())
    with pytest.raises(ValueError, match="To have files joined, give each a run-"):
        find_subjects(root)
    for number, path in enumerate(sorted(root.iterdir())):
        path.rename(root / f"sub-1_run-{number}_epo.fif")
    assert len(taken(root)) == 2


def test_raw_files_at_the_root_give_way_to_epochs_in_the_derivatives(tmp_path, put):
    root = tmp_path / "data"
    for name in ("sub-1", "sub-2"):
        save_set(root / name / "eeg" / f"{name}_task-x_eeg.set", 1)
        save_set(root / "derivatives/filtered" / name / f"{name}_task-x_eeg.set", 1)
        save_set(root / "derivatives/eeglab" / name / f"{name}_task-x_eeg.set", 4)
    assert MEASURE.fit_transform(root).n_trials.values.tolist() == [[4], [4]]
    shutil.rmtree(root / "derivatives/eeglab")
    with pytest.raises(ValueError, match="cut epochs first"):
        MEASURE.fit(root)
    put("derivatives/mne/sub-1/eeg/sub-1_task-x_epo.fif")
    with pytest.warns(RuntimeWarning, match="no epochs for 'sub-2'"):
        assert taken(root) == ["sub-1_task-x_epo.fif"]


def test_epochs_at_the_root_and_in_the_derivatives_are_both_named(put):
    root = put("sub-1/sub-1_epo.fif", "derivatives/ica/sub-1/sub-1_desc-ica_epo.fif")
    with pytest.warns(RuntimeWarning, match="and not those in") as said:
        assert taken(root) == ["sub-1_epo.fif"]
    assert taken(advised(said, ", or '(.*?)'")) == ["sub-1_epo.fif"]
    assert taken(advised(said, "those in '(.*?)'")) == ["sub-1_desc-ica_epo.fif"]


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("{}-epo.fif", ""),
        ("{}/eeg/cue_epo.fif", ""),
        ("derivatives/mne/{}-epo.fif", ""),
        ("derivatives/mne/v2/sub-{0}/eeg/sub-{0}_epo.fif", ""),
        ("derivatives/mne/sub-{0}/eeg/sub-{0}_epo.fif", "sub-*"),
    ],
)
def test_a_folder_that_will_not_do_points_to_the_epochs(put, name, given):
    root = put(*map(name.format, "ab"), "sub-a/eeg/sub-a_eeg.edf")
    with pytest.raises(FileNotFoundError, match="without BIDS epochs") as said:
        list_sources(root / given)
    assert len(taken(advised(said, "'(.*)'"))) == 2


@pytest.mark.parametrize(
    "labels",
    [
        ("EMI_301", "EMI_302"),
        ("P-01", "P-02"),
        ("S1_301", "S1_302"),
        ("EMI_A", "EMI_B"),
    ],
)
@pytest.mark.parametrize(
    "name", ["{0}/eeg/{0}_task-x_epo.fif", "{0}_task-x_epo.fif", "{0}_cleaned-epo.fif"]
)
def test_labels_that_begin_alike_are_different_people(put, labels, name):
    people = [f"sub-{label}" for label in labels]
    root = put(*map(name.format, people))
    assert [one.label for one in find_subjects(root)] == people
    assert len(MEASURE.fit_transform(sorted(root.rglob("*.fif")))) == 2


def test_a_check_names_those_who_are_left_out(put, kit):
    root = put(*(f"sub-{n}_task-x_epo.fif" for n in range(3)), "sub-3_task-y_epo.fif")
    report = check_site(kit, find_subjects(root, task="x"))
    assert "sub-3: left out\n    passed over  sub-3_task-y_epo.fif" in report
    assert "taken" not in check_site(kit, [*map(mne.read_epochs, root.glob("*x_*"))])
