import io
import os
import re
import shlex
import sys

import pytest

from mne_fcncp.messaging.policy import POLICY_TEMPLATE, Disclosure, Policy, PolicyError
from mne_fcncp.study import (
    accept_update,
    amend_study,
    give_consent,
    init_study,
    join,
    review_consent,
    summarize_audit,
    withdraw_consent,
)
from mne_fcncp.study.study_file import read_policy, read_study

SCREEN = 32  # lines
OWN = """\
# Décidé par le comité.
min_subjects = 12  # the ethics board's number
modes = [
    "time",  # since May
]
min_cell = 5
allow = ["sampling-rate"]  # for another study
"""


@pytest.fixture
def kit(tmp_path, study_file, joint):
    return init_study(study_file(joint), tmp_path / "the kits")["oslo"]


@pytest.fixture
def type_in(monkeypatch):
    def attach(text, terminal=True):
        class Keyboard(io.StringIO):
            def isatty(self):
                return terminal

        monkeypatch.setattr(sys, "stdin", Keyboard(text))

    return attach


def test_the_request_fits_a_screen_and_says_what_is_allowed(kit):
    before = review_consent(kit)
    assert len(before.splitlines()) <= SCREEN
    assert 'Required: "totals" (NOT allowed so far)' in before
    assert 'Optional: "summaries" (NOT allowed so far)' in before
    assert "'turku'" in before and "With two sites" in " ".join(before.split())
    assert "exact-coupling" not in before
    give_consent(kit)
    after = review_consent(kit)
    assert '"totals" (allowed)' in after and '"summaries" (NOT allowed' in after


@pytest.mark.parametrize(
    ("typed", "terminal", "flags", "allow"),
    [
        ("y\ny\n", True, [], ["summaries", "totals"]),
        ("y\n\n", True, [], ["totals"]),
        ("\n", True, [], None),
        ("n\n", True, ["--summaries"], None),
        ("", True, [], None),
        ("y\n", True, [], None),
        ("y\ny\n", False, [], None),
        ("", False, ["--yes"], ["totals"]),
        ("", False, ["--yes", "--summaries"], ["summaries", "totals"]),
    ],
)
def test_only_a_yes_is_consent(kit, run, type_in, typed, terminal, flags, allow):
    type_in(typed, terminal)
    status, shown, _ = run("consent", kit, *flags)
    assert "Never sent" in shown
    if allow is None:
        assert (status, (kit / "policy.toml").read_text()) == (1, POLICY_TEMPLATE)
    else:
        assert (status, read_policy(kit / "policy.toml").allow) == (0, allow)


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")],
)
def test_a_sites_own_policy_keeps_all_but_the_consent(kits, encoding, newline):
    path = kits / "own.toml"
    path.write_text(OWN, encoding, newline=newline)
    give_consent(kits / "oslo", summaries=True, policy=path)
    expected = OWN.replace('rate"]', 'rate", "summaries"]')
    expected = expected.replace("May\n", 'May\n    "frequency",\n')
    start = expected.replace("\n", newline).encode(encoding)
    assert path.read_bytes().startswith(start)
    note = path.read_text(encoding).removeprefix(expected)
    digest = read_study(kits / "oslo/study.toml").digest.hex()[:16]
    assert re.fullmatch(
        rf"# 20\S+ \S+ UTC, study 'test' .*{digest}.*summaries.*\n", note
    )
    assert (kits / "oslo/policy.toml").read_text() == POLICY_TEMPLATE


@pytest.mark.parametrize(
    "modes", ['"time" # a\n , "channel" # b\n', '"time",\n"channel"\n # b\n']
)
def test_comments_in_a_list_do_not_spoil_it(kits, modes):
    path = kits / "oslo/policy.toml"
    path.write_text(f"min_subjects = 3\nmodes = [\n {modes}]")
    give_consent(kits / "oslo")
    assert read_policy(path).modes == ["time", "channel", "frequency"]


@pytest.mark.skipif(os.name != "posix", reason="links and permissions")
def test_a_linked_policy_stays_linked_and_a_protected_one_unchanged(
    kit, tmp_path, monkeypatch
):
    link, path = kit / "policy.toml", tmp_path / "kept.toml"
    link.rename(path)
    link.symlink_to(path)
    path.chmod(0o640)
    give_consent(kit)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may write to any file
    with pytest.raises(PermissionError, match="read-only for you"):
        give_consent(kit, summaries=True)
    assert read_policy(path).allow == ["totals"]


def test_a_refusal_names_a_command_that_mends_it(kit, run, write_policy, tmp_path):
    policy = write_policy()
    with pytest.raises(PolicyError) as refusal:
        join(kit, ["absent-epo.fif"], tmp_path / "out", policy=policy)
    command = str(refusal.value).partition("run: mne-fcncp ")[2]
    assert run(*shlex.split(command), "--yes")[0] == 0
    with pytest.raises(FileNotFoundError, match="absent-epo"):
        join(kit, ["absent-epo.fif"], tmp_path / "out", policy=policy)


def test_a_first_check_reads_the_data_and_says_what_to_run(
    kit, run, make_subjects, tmp_path
):
    for number, epochs in enumerate(make_subjects(0)):
        epochs.save(tmp_path / f"{number}-epo.fif")
    check = "join", kit, tmp_path / "*-epo.fif", "--check"
    status, shown, error = run(*check)
    assert status == 1 and "once it has consented.\nSubjects: 3." in shown
    assert "mne-fcncp consent" in error
    assert (kit / "policy.toml").read_text() == POLICY_TEMPLATE
    give_consent(kit)
    status, shown, _ = run(*check)
    assert status == 0 and "own data show: summaries." in shown
    assert len(shown.splitlines()) <= SCREEN and "gram" not in shown
    assert "bounded.gram" in run(*check, "--details")[1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_consent_is_all_that_a_study_of_averages_and_regions_needs(
    tmp_path, study_file, make_subjects, run_study
):
    tables = (
        '[averages]\n[[region]]\nname = "top"\nchannels = ["Cz"]\ntmin = 0.1\n'
        '[[test]]\nconditions = ["a", "b"]\non = "regions"\n[network]'
    )
    agreed = "times = { start = 0.0, stop = 0.6, step = 0.05 }", ""
    kits = init_study(study_file(("[network]", tables), agreed), tmp_path / "kits")
    sites = {}
    for seed, (site, kit) in enumerate(kits.items()):
        withdraw_consent(kit)
        give_consent(kit)
        sites[site] = [{"a": one[:6], "b": one[6:]} for one in make_subjects(seed)]
    assert len(review_consent(kits["oslo"]).splitlines()) <= SCREEN
    for model in run_study(tmp_path / "kits", sites, tmp_path).values():
        (test,) = model.record_.tests.values()
        assert test.regions["top"]["tmax"] == model.coords_["time"][-1]
    summary = summarize_audit(tmp_path / "oslo", details=False)
    assert len(summary.splitlines()) <= SCREEN
    masked, named = " ".join(summary.split()).split("Left under the site's name")
    assert "sums of squares of the subjects' ERPs" in masked
    assert "the axes of its maps and ERPs" in named
    assert "shows: summaries The log looks intact" in named


def test_an_amended_study_gets_only_what_is_given_anew(kits, study_file):
    picks = "n_cycles = 3", 'n_cycles = 3\npicks = ["Pz", "Cz"]'
    more = "tol = 0", 'coupling = "exact"\ncoupled_modes = ["time", "channel"]'
    give_consent(kits / "oslo")
    amend_study(kits, study_file(picks, more))
    accept_update(kits / "oslo", kits / "update.json")
    request = " ".join(review_consent(kits / "oslo").split())
    assert "channel and time (NOT allowed so far)" in request
    assert "even if no other site has it" in request
    give_consent(kits / "oslo")
    assert read_policy(kits / "oslo/policy.toml") == Policy(
        modes=["frequency", "time", "channel"],
        allow=["exact-coupling"],
        max_exchanges=10_000,
    )


def test_consent_can_be_withdrawn_even_without_a_key(kit, run):
    give_consent(kit, summaries=True)
    (kit / "key.pem").unlink()
    assert run("consent", kit, "--withdraw", "summaries")[0] == 0
    assert read_policy(kit / "policy.toml").allow == ["totals"]
    assert "not 'total'" in run("consent", kit, "--withdraw", "total")[2]
    withdraw_consent(kit)
    with pytest.raises(PolicyError, match="mne-fcncp consent"):
        read_policy(kit / "policy.toml").check(Disclosure(frozenset(["time"])))
    assert read_policy(kit / "policy.toml").allow == []
    assert (kit / "policy.toml").read_text().count("UTC, study 'test'") == 3


def test_a_word_is_not_taken_for_true_nor_a_coordinator_for_a_site(kit):
    with pytest.raises(ValueError, match="True or False"):
        give_consent(kit, summaries="no")
    with pytest.raises(ValueError, match="is the coordinator's kit"):
        give_consent(kit.parent / "coordinator")
