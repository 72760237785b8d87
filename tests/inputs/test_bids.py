import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_fcncp import FCNCP, ITPC, NCP, find_subjects
from mne_fcncp.evaluation import compare_groups, select_rank
from mne_fcncp.fusion.subjects import name_subjects
from mne_fcncp.inputs.participants import find_table
from mne_fcncp.study import check_site
from mne_fcncp.tensors import read_subject, site_tensors

MEASURE = ITPC([8, 12], n_cycles=3, times=[0, 0.1, 0.2], debias=True)


def names_in(subjects):
    return [[f.name.removesuffix("_epo.fif") for f in one.files] for one in subjects]


def test_a_pipelines_folder_gives_each_participants_clean_epochs(write, make_epochs):
    stages = ["", "_proc-icafit", "_proc-ica", "_proc-clean"]
    people = ["sub-2", "sub-10", "sub-average"]
    root = write(*(f"{sub}_task-a{stage}" for sub in people for stage in stages))
    for stray in ("sub-2_task-a_ave.fif", "._sub-2_task-b_epo.fif", "sub-2_eeg.set"):
        (root / "sub-2" / "eeg" / stray).touch()
    tensor = MEASURE.fit_transform(root)
    assert tensor.subject.values.tolist() == ["sub-2", "sub-10"]
    assert_allclose(
        tensor, MEASURE.fit_transform([make_epochs(3), make_epochs(7)]), atol=1e-5
    )
    uncleaned = find_subjects(root, processing="none")
    assert names_in(uncleaned) == [["sub-2_task-a"], ["sub-10_task-a"]]


def test_runs_are_joined_whatever_their_codes_order_and_bad_channels(
    write, make_epochs
):
    whole = make_epochs(n_trials=24)
    first, second = whole[:8], whole[8:].reorder_channels(["Oz", "Pz", "Cz", "Fp1"])
    second.events[:, 2] = 3 - second.events[:, 2]
    second.event_id = {"left": 2, "right": 1}
    second.rename_channels(str.upper).info["bads"] = ["PZ"]
    write("sub-1_run-2", epochs=first)
    root = write("sub-1_run-10", epochs=second)
    whole.info["bads"] = ["Pz"]
    tensor = MEASURE.fit_transform(str(root))
    assert tensor.n_trials.values.tolist() == [[12, 12]]
    assert_allclose(tensor, MEASURE.fit_transform(whole), atol=1e-5)
    joined = read_subject(find_subjects(root)[0])
    assert_allclose(joined.get_data(), whole.get_data(), rtol=1e-6)
    assert len(name_subjects(root, None)["sub-1"]["left"]) == 12


def test_runs_that_differ_are_named(write, make_epochs):
    write("sub-1_run-1")
    root = write("sub-1_run-2", epochs=make_epochs(9).drop_channels("Oz"))
    with pytest.warns(
        RuntimeWarning, match="'a', subject 'sub-1': not every run has 'Oz'"
    ):
        site_tensors(MEASURE, {"a": root})
    write("sub-1_run-3", epochs=make_epochs(8, sfreq=128.0))
    with pytest.raises(ValueError, match=r"'sub-1': sub-1_run-3_epo.fif .* 128 Hz"):
        site_tensors(MEASURE, {"a": root})


def test_a_file_of_all_runs_replaces_those_of_each(write):
    root = write("sub-1_run-1", "sub-1_run-2", "sub-1_proc-clean")
    assert names_in(find_subjects(root)) == [["sub-1_proc-clean"]]


def test_several_tasks_or_sessions_need_a_choice(write):
    root = write(*(f"sub-1_ses-{s}_task-{t}" for s in ("pre", "post") for t in "ab"))
    with pytest.raises(ValueError, match=r"Site 'x': .*tasks.*\['a', 'b'\].*--task a"):
        site_tensors(MEASURE, {"x": root})
    with pytest.raises(ValueError, match=r"sessions.*\['post', 'pre'\]"):
        find_subjects(root, task="a")
    with pytest.raises(ValueError, match=r"no task 'c'.*\['a', 'b'\]"):
        find_subjects(root, task="c")
    chosen = find_subjects(root, task="b", session="ses-pre")
    assert names_in(chosen) == [["sub-1_ses-pre_task-b"]]
    for both in ("*", ["pre", "post"]):
        tensor = MEASURE.fit_transform(find_subjects(root, task="a", session=both))
        assert tensor.n_trials.values.tolist() == [[12, 12]]


def test_one_person_never_counts_twice(write):
    root = write("sub-1_ses-a", "sub-1_ses-b", "sub-2_ses-a")
    with pytest.raises(ValueError, match="several sessions"):
        MEASURE.fit([root / "sub-1/ses-a", root / "sub-1/ses-b"])
    tensor = MEASURE.fit_transform(
        [root / "sub-2", root / "sub-1/ses-a", root / "sub-2"]
    )
    assert tensor.subject.values.tolist() == ["sub-2", "sub-1"]
    write("sub-2_ses-a_acq-other")
    with pytest.raises(ValueError, match=r"sub-2 has both .*acq-other"):
        MEASURE.fit(root / "sub-2")


def test_participants_without_clean_epochs_or_any_are_named(write):
    root = write("sub-1", "sub-1_proc-clean", "sub-2")
    with pytest.warns(RuntimeWarning, match=r"sub-2_epo.fif' will be used.*'clean'"):
        assert len(find_subjects(root)) == 2
    (root / "sub-3").mkdir()
    with pytest.warns(RuntimeWarning, match="no epochs for 'sub-3'"):
        assert len(find_subjects(root, processing="clean")) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No p-value can fall")
def test_the_table_of_participants_is_found_from_the_derivatives(write, tmp_path):
    derived = write(*(f"sub-{n}" for n in range(4)), root="bids/derivatives/pipeline")
    table = tmp_path / "bids" / "participants.tsv"
    components = NCP(1, measure=MEASURE, random_state=0).fit(derived).components_
    with pytest.raises(ValueError, match=r"No participants\.tsv was found"):
        compare_groups(components, derived)
    table.write_text("participant_id\tgroup\nsub-3\ta\nsub-1\tb\nsub-0\ta\nsub-2\tb\n")
    expected = compare_groups(components, derived, list("abba")).table
    files = sorted(derived.rglob("*.fif"))
    forms = [table.parent, derived / "sub-*", find_subjects(derived), files]
    for X in [derived, *forms, [mne.read_epochs(file) for file in files]]:
        assert find_table(X) == table
        assert compare_groups(components, X).table.equals(expected)
    assert compare_groups(components, derived, derived).table.equals(expected)
    write("sub-0", root="bids/derivatives/other")
    with pytest.raises(ValueError, match="several pipelines"):
        find_subjects(table.parent)


def test_estimators_take_folders_as_sites(write):
    a, b = (write("sub-1", "sub-2", root=name) for name in "ab")
    model = FCNCP(1, 1, measure=MEASURE, random_state=0)
    expected = model.fit({"a": str(a), "b": b}).shared_["time"]
    assert list(model.components_["b"].coords["subject"]) == ["sub-1", "sub-2"]
    people = [a / "sub-1", a / "sub-2", b / "sub-1", b / "sub-2"]
    assert_allclose(model.fit(people, sites=list("aabb")).shared_["time"], expected)
    assert_allclose(model.transform([a, b])[2:], model.transform(people[2:]))
    with pytest.raises(ValueError, match="X holds several sites"):
        select_rank({"a": a, "b": b})


def test_commands_take_folders_and_a_choice(write, kit, command, fit_command, tmp_path):
    a = write(*(f"sub-{n}_task-{t}" for n in range(3) for t in "xy"), root="a")
    b = write("sub-1_task-z", "sub-2_task-z", root="b")
    (a / "participants.tsv").touch()
    sites = ["--site", f"a={a}", "--site", f"b={b}"]
    assert "Site 'a': there are several tasks" in fit_command(*sites)
    assert "names the site 'c'" in fit_command(*sites, "--task", "c=x")
    model = fit_command(*sites, "--task", "z", "--task", "a=y")
    assert list(model.components_["a"].coords["subject"]) == ["sub-0", "sub-1", "sub-2"]
    assert "both have" in fit_command(*sites[2:], "--site", f"a={b}/sub-1")
    assert "['x', 'y']" in command("join", kit, a, "--check")[1]
    status, report = command("join", kit, a, "--task", "x", "--check", "--details")
    assert status == 0 and "3 subjects" in report and "participants.tsv" in report
    prepare = ["flower", "prepare", kit, a, "--out", tmp_path / "node"]
    assert "['x', 'y']" in command(*prepare)[1]
    assert command(*prepare, "--task", "x")[0] == 0


def test_runs_do_not_pass_for_subjects(write, kit):
    root = write("sub-1_run-1", "sub-1_run-2", "sub-1_run-3")
    with pytest.raises(ValueError, match="has 1 subject,"):
        check_site(kit, root)
    with pytest.raises(ValueError, match=r"has 1 subject,.*is sub-1 again"):
        check_site(kit, root / "**" / "*.fif")


def test_a_real_folder_equals_its_files(data_path):
    root = data_path / "uci-visual"
    subjects = find_subjects(root)
    rows = (root / "participants.tsv").read_text().splitlines()[1:]
    assert [one.label for one in subjects] == sorted(row.split()[0] for row in rows)
    assert [one.files[0] for one in subjects] == sorted(root.rglob("*.fif"))
    tensor = ITPC([8], times=[0.3], picks=["Oz"]).fit_transform(root)
    assert np.isfinite(tensor).all() and len(tensor) == 20
