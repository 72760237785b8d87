import unicodedata

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mne_fcncp.evaluation.groups import assign_groups

CLEAN = (
    "participant_id\tage\tgroup\n"
    "sub-01\t34\tcontrôle\n"
    "sub-02\t29\tfirst episode\n"
    "sub-03\tn/a\tn/a\n"
    "sub-04\t50\tcontrôle\n"
)
SUBJECTS = ["sub-04", "sub-02", "sub-03", "sub-01"]
EXPECTED = ["contrôle", "first episode", "", "contrôle"]


def assign(groups, labels=SUBJECTS, X=None, participants=None, column="group"):
    tensor = xr.DataArray(np.ones(len(labels)), coords={"subject": labels})
    X = tensor if X is None else X
    return assign_groups(groups, column, participants, X, tensor).tolist()


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "participants.tsv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


SAVED_AS = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "commas": CLEAN.replace("\t", ", "),
    "semicolons": "sep=;\n" + CLEAN.replace("\t", ";").replace("34", "34,5"),
    "spaces": CLEAN.replace("\t", "   ").replace("first episode", '"first episode"'),
    "quoted": "".join(
        '"' + s.replace("\t", '"\t"') + '"\n' for s in CLEAN.splitlines()
    ),
    "title": "Participants, by participant_id and group\n\n" + CLEAN + "\nTotal\t4\n",
    "empty rows and columns": CLEAN.replace("\n", "\t\t\n\t\t\n\n"),
    "padded": CLEAN.replace("\t", " \t\xa0"),
    "header case": CLEAN.replace("participant_id", "Participant ID").replace(
        "gr", "GR"
    ),
    "group case": CLEAN.replace("34\tcontrôle", "34\tCONTRÔLE."),
    "bare numbers": CLEAN.replace("sub-0", ""),
    "trimmed row": CLEAN.replace("\tn/a\tn/a", ""),
    "other blanks": CLEAN.replace("n/a", "#N/A"),
    "two files joined": CLEAN + "\ufeff" + CLEAN,
    "comment": CLEAN + "# sub-02\t29\tleft the study\n",
    "note over two lines": CLEAN.replace("34", '"34\nor 35"'),
    "row numbers": "".join(
        f"{n or ''}\t{s}\n" for n, s in enumerate(CLEAN.splitlines())
    ),
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(write, content):
    assert assign(write(content)) == EXPECTED


def test_a_legacy_code_page_is_read_with_a_warning(write):
    with pytest.warns(RuntimeWarning, match="line 2: not UTF-8"):
        assert assign(write(CLEAN.encode("cp1252"))) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no column named 'participant_id'"),
        (CLEAN.replace("group", "arm"), r"no columns named 'group'.*'arm'"),
        (CLEAN.replace("age", "Group"), "2 columns named 'group'"),
        (CLEAN.replace("sub-02", "sub-20"), "no entry for 'sub-02'"),
        (CLEAN + "sub-02\t29\tcontrôle\n", "puts 'sub-02' in the groups"),
        (CLEAN.replace("29\t", "29\t\t"), "line 3: 4 cells under 3"),
        (CLEAN.replace("\t", " "), "line 3: 4 cells under 3"),
        (CLEAN.replace("\t50\t", " 50 "), "line 5: the cells .* not separated"),
        (CLEAN.replace("29", '"29'), "quotation mark is never closed"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_cause(write, content, message):
    with pytest.raises(ValueError, match=message):
        assign(write(content))


def test_a_missing_or_huge_file_is_refused(write, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"participants\.tsv"):
        assign(tmp_path)
    with pytest.raises(ValueError, match="16 MiB"):
        assign(write(b"\n" * (2**24 + 1)))


def test_positions_are_never_taken_for_participants(write):
    path, positions = write(CLEAN), ["1", "2", "3", "4"]
    with pytest.raises(ValueError, match="known by its position only"):
        assign(path, positions)
    assert assign(path, positions, participants=SUBJECTS) == EXPECTED


def test_participants_come_from_paths_and_from_subject_info(write):
    path, positions = write(CLEAN), ["1", "2", "3", "4"]
    files = [f"/sub-study/{name}/eeg/cue-epo.fif" for name in SUBJECTS]
    assert assign(path, positions, X=files) == EXPECTED
    subjects = []
    for name in SUBJECTS:
        info = mne.create_info(1, 100.0, "eeg")
        info["subject_info"] = {"his_id": name}
        subjects.append({"left": mne.EpochsArray(np.zeros((1, 1, 2)), info)})
    assert assign(path, positions, X=subjects) == EXPECTED
    stems = ["anna-epo", "bo_epo"]
    files = [f"{stem}.fif" for stem in stems]
    assert assign({"Bo": "b", "Anna": "a"}, stems, X=files) == ["a", "b"]


def test_two_sessions_of_one_participant_are_refused(write):
    with pytest.raises(ValueError, match="appears twice"):
        assign(write(CLEAN), ["sub-01_ses-1-epo", "sub-01_ses-2-epo"])


def test_a_series_goes_by_its_index_only_if_that_holds_names():
    series = pd.Series([1.0, 2.0, np.nan, 3.0], index=sorted(SUBJECTS))
    assert assign(series) == ["3", "2", "", "1"]
    assert assign(series.reset_index(drop=True)) == ["1", "2", "", "3"]


def test_none_is_a_group_when_it_is_a_word():
    assert assign(["none", None, "None", pd.NA]) == ["none", "", "none", ""]


FRAME = pd.DataFrame(
    {"participant_id": SUBJECTS, "group": [name or None for name in EXPECTED]}
).iloc[[1, 2, 3, 0]]
NUMBERS = FRAME["participant_id"].str[4:].astype(int)
FRAMES = {
    "clean": FRAME,
    "header case": FRAME.set_axis(["Participant ID", " Group"], axis="columns"),
    "byte-order mark": FRAME.set_axis(["\ufeffparticipant_id", "group"], axis=1),
    "integers": FRAME.assign(participant_id=NUMBERS),
    "floats": FRAME.assign(participant_id=NUMBERS.astype(float)),
    "index": FRAME.set_index("participant_id"),
    "index and column": FRAME.set_index("participant_id", drop=False),
    "unnamed index": FRAME.set_index("participant_id").rename_axis(None),
    "index of integers": FRAME[["group"]].set_index(NUMBERS),
    "index of categories": FRAME.astype("category").set_index("participant_id"),
    "two indices": FRAME.assign(site="oslo").set_index(["participant_id", "site"]),
    "series of integers": FRAME.set_index(NUMBERS)["group"],
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_data_frame_reads_like_the_file(frame):
    assert assign(frame) == EXPECTED


@pytest.mark.parametrize(
    "frame",
    [
        FRAME.rename(columns={"participant_id": "who"}),
        FRAME[["group"]].assign(Subject=NUMBERS),
        FRAME[["group"]].set_index(NUMBERS.rename("ID")),
    ],
)
def test_a_data_frame_with_other_ids_is_refused_like_the_file(frame):
    with pytest.raises(ValueError, match=r"no columns named 'participant_id'.*Give"):
        assign(frame)


@pytest.mark.parametrize("frame", [FRAME[["group"]], FRAME["group"]])
def test_rows_are_never_matched_by_position_in_silence(frame):
    with pytest.warns(RuntimeWarning, match="taken in the order of the subjects"):
        assert assign(frame) == [*EXPECTED[1:], EXPECTED[0]]


@pytest.mark.parametrize(
    "listed", ["sub-EMI_{}", "EMI_{}", "sub-emi_{}_task-x_epo.fif"]
)
@pytest.mark.parametrize(
    "name",
    ["sub-EMI_{0}/eeg/cue-epo.fif", "sub-EMI_{}_task-x.set", "sub-EMI_{}_ica.set"],
)
def test_labels_that_begin_alike_keep_their_own_rows(name, listed):
    groups = {listed.format(302): "b", listed.format(301): "a", "sub-EMI": "c"}
    files = [name.format(number) for number in (301, 302, 303)]
    assert assign(groups, ["1", "2"], X=files[:2]) == ["a", "b"]
    with pytest.raises(ValueError, match="no entry for 'sub-EMI_303"):
        assign(groups, ["1", "2", "3"], X=files)


def test_words_after_a_label_do_not_hide_a_participant(write):
    files = ["sub-04_cleaned-epo.fif", "sub-02_20240101-epo.fif"]
    assert assign(write(CLEAN), ["1", "2"], X=files) == EXPECTED[:2]
    with pytest.raises(ValueError, match="appears twice"):
        assign(write(CLEAN), ["sub-01_left-epo", "sub-01_right-epo"])
