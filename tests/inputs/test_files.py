import shutil

import numpy as np
import pytest

from mne_fcncp import ITPC
from mne_fcncp.fusion.subjects import name_subjects
from mne_fcncp.inputs.subjects import list_subjects
from mne_fcncp.study import check_site
from mne_fcncp.study.flower import prepare_site
from mne_fcncp.study.flower.store import read_site
from mne_fcncp.tensors import site_tensors

MEASURE = ITPC([10], times=[0], debias=True)


@pytest.fixture
def three(make_epochs, tmp_path):
    (tmp_path / "data").mkdir()
    paths = [tmp_path / "data" / f"s{seed}-epo.fif" for seed in range(3)]
    for seed, path in enumerate(paths):
        make_epochs(seed, n_trials=12 + 2 * seed).save(path)
    return paths


@pytest.fixture
def split(make_epochs, tmp_path):
    """Save 90 trials in three files."""

    def save(name, naming="neuromag"):
        epochs = make_epochs(9, 90, [f"E{n}" for n in range(16)], window=(-2, 2))
        epochs.save(tmp_path / name, "2MB", split_naming=naming, verbose="error")
        parts = sorted(tmp_path.glob("*.fif*"))
        assert len(parts) == 3
        return parts

    return save


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "naming"),
    [
        ("s-epo.fif", "neuromag"),
        ("sub-1_epo.fif", "bids"),
        ("Ærø 2.fif.gz", "neuromag"),
    ],
)
def test_a_split_file_is_one_subject(split, tmp_path, kit, name, naming):
    parts = split(name, naming)
    for X in (parts, parts[::-1], tmp_path / "*.fif*"):
        assert MEASURE.fit_transform(X).n_trials.values.tolist() == [[45, 45]]
    assert len(name_subjects(parts, None)) == 1
    with pytest.raises(ValueError, match="has 1 subject,"):
        check_site(kit, parts)


def test_links_decide_what_is_split_and_names_do_not(split, three, fit_command):
    first, middle, last = split("sub-1_epo.fif", "bids")
    assert [one.source for one in list_subjects([first, last], None)] == [first]
    assert len(list_subjects(first.parent, None)[0].source.files) == 1
    assert "both have" in fit_command("--site", f"a={first}", "--site", f"b={middle}")
    lookalike = three[1].rename(three[0].with_name("s0-epo-1.fif"))
    assert len(list_subjects([three[0], lookalike], None)) == 2


@pytest.mark.slow
@pytest.mark.parametrize("quote", ["", "'", '"'])
def test_commands_expand_patterns(three, kit, command, fit_command, quote):
    pattern = f"{quote}{three[0].parent}/s[01]*{quote}"
    status, report = command(
        "join", kit, pattern, f"{quote}{three[2]}{quote}", "--check"
    )
    assert status == 0 and "Subjects: 3." in report
    model = fit_command(
        "--site", f"a={pattern}", "--site", f"{quote}b={three[2]}{quote}"
    )
    assert [len(model.components_[site].coords["subject"]) for site in "ab"] == [2, 1]


def test_a_wrong_path_is_named_and_not_counted(three, kit, command, tmp_path):
    wrong = tmp_path / "wrong"
    for paths, message in [
        ([wrong], f"no file or folder {wrong}"),
        ([*three, wrong], f"no file or folder {wrong}"),
        ([three[0], wrong], f"no file or folder {wrong}"),
        ([wrong / "*.fif"], "no file matches"),
        ([three[0].parent], "is a folder without BIDS epochs"),
        ([*three, "--task", "a"], "no folder is given"),
    ]:
        for words in (["join", "--check"], ["flower", "prepare", "--out", wrong]):
            status, text = command(*words, kit, *paths)
            assert status == 1 and message in text and "1 subject" not in text


@pytest.mark.parametrize(
    "change",
    [
        lambda epochs: epochs,
        lambda epochs: epochs[::-1].reorder_channels(epochs.ch_names[::-1]),
        lambda epochs: epochs[:6].drop_channels("Oz"),
        lambda epochs: epochs.apply_baseline().rename_channels(str.upper),
    ],
)
def test_a_copy_is_told_by_its_data(make_epochs, three, change):
    sites = {"a": three[:2], "b": [three[2], change(make_epochs(0))]}
    message = "Site 'b', subject 2 holds the same trials as site 'a', subject 's0-epo'"
    with pytest.warns(RuntimeWarning, match=message):
        site_tensors(ITPC([10], times=[0], picks=["Cz"], debias=True), sites)


def test_offsets_triggers_and_coarse_steps_do_not_make_copies(make_epochs):
    subjects = [make_epochs(n, 4, ["Cz", "STI"], ["eeg", "stim"]) for n in range(30)]
    for epochs in subjects:
        data = epochs.get_data(copy=False)
        data[:, 0] = 0.02 + data[:, 0].round(6)
        data[:, 1] = np.arange(4)[:, None] * np.arange(data.shape[2])
    assert len(MEASURE.fit_transform(subjects)) == 30


def test_copies_count_once_towards_the_policy(three, kit, tmp_path):
    copies = [shutil.copy(three[0], tmp_path / f"{name}-epo.fif") for name in "xy"]
    with pytest.raises(ValueError, match=r"has 1 subject,.*'x-epo' holds the same"):
        check_site(kit, [three[0], *copies])
    with pytest.warns(RuntimeWarning, match="'y-epo' holds the same trials"):
        folder = prepare_site(kit, [*three, *copies], tmp_path / "node")
    assert read_site(folder).measured.n_people == 3


def test_a_check_lists_conditions_and_trial_counts(three, kit, make_epochs):
    report = check_site(kit, three)
    assert "'left': 21 trials; 6 to 8 in each of 3 subjects" in report
    french = [
        {"gauche": make_epochs(n), "droite": make_epochs(-n + 9)} for n in range(3)
    ]
    assert "'gauche': 36 trials; 12 in each of 3 subjects" in check_site(kit, french)
