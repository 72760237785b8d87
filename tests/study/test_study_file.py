import tomllib
import tracemalloc
import unicodedata
from pathlib import Path

import numpy as np
import pytest

from mne_fcncp import ITPC
from mne_fcncp.federation.fcncp.messages import Candidates
from mne_fcncp.messaging.protocol import ProtocolError
from mne_fcncp.study.study_file import read_policy, read_study
from mne_fcncp.study.toml_file import read_toml, set_key

EXAMPLES = Path(__file__).parents[2] / "datasets"


def test_the_example_files_mean_what_they_say():
    study = read_study(EXAMPLES / "study.toml")
    measure = study.method.measure.build()
    assert study.sites == ["dalian", "jyväskylä"]
    assert measure.get_params() == ITPC(debias=True).get_params()
    assert read_policy(EXAMPLES / "policy.toml").allow == [
        "totals",
        "summaries",
        "exact-coupling",
    ]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: b"\xfe\xff" + text.encode("utf-16-be"),
        lambda text: unicodedata.normalize("NFD", text).encode(),
    ],
)
@pytest.mark.parametrize(
    ("name", "read"), [("study", read_study), ("policy", read_policy)]
)
def test_how_a_file_is_saved_changes_nothing(tmp_path, save, name, read):
    clean = EXAMPLES / f"{name}.toml"
    (tmp_path / "saved.toml").write_bytes(save(clean.read_text(encoding="utf-8")))
    assert read(tmp_path / "saved.toml") == read(clean)


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    text = (EXAMPLES / "study.toml").read_text(encoding="utf-8")
    (tmp_path / "study.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 5: .*Save the file as UTF-8"):
        read_study(tmp_path / "study.toml")


def test_a_site_on_other_axes_is_refused_alone(study_file):
    leader = read_study(study_file()).method.lead(["oslo", "turku"])
    axes = {"frequency": np.arange(6.0, 25, 2), "time": np.linspace(0, 0.6, 13)}

    def candidates(axes):
        profiles = {mode: np.eye(3, len(axis)) for mode, axis in axes.items()}
        lists = {mode: axis.tolist() for mode, axis in axes.items()}
        return Candidates(profiles=profiles, axes=lists)

    leader.check("oslo", candidates(axes))
    for times in (axes["time"][:5], axes["time"] + 0.1):
        with pytest.raises(ProtocolError, match="its time axis has"):
            leader.check("oslo", candidates(axes | {"time": times}))


def test_a_huge_file_is_refused_unread(tmp_path):
    (tmp_path / "study.toml").write_bytes(b"#" * 2**21)
    with pytest.raises(ValueError, match="larger than 1 MiB"):
        read_study(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("n_shared", "n_shard", r"model\.n_shard: unknown key\. Use 'n_shared'"),
        ("[model]", "[modle]", r"modle: unknown key\. Use 'model'"),
        ("port", "colour", r"network\.colour: unknown key\. The keys here are address"),
        ("stop = 24", "end = 24", r"measure\.freqs\.stop: this key is missing"),
        (
            "freqs = { start = 6, stop = 24, step = 2 }\nn_cycles = 3",
            "n_cycles = [3, 4]",
            "give their freqs too",
        ),
        ("n_cycles = 3", "n_cycles = [3, 4]", "n_cycles has 2 values.*10 freqs"),
        (
            "n_cycles = 3",
            "n_cycles = 0",
            r"measure\.n_cycles: should be greater than 0",
        ),
        ("start = 6", "start = 0", r"measure\.freqs: there is no wavelet at 0 Hz"),
        ("stop = 24", "stop = 2", r"measure\.freqs: stop \(2\) lies before start"),
        ("step = 0.05", "step = 1e-12", r"measure\.times: this has over 10,000"),
        ("step = 0.05", "step = nan", r"measure\.times\.step: should be a finite"),
        ("step = 0.05", "step = 0,05", "line 11.*decimals with a point"),
        ("max_iter = 8", 'max_iter = "8"', r"model\.max_iter: .*integer \(got '8'\)"),
        ("n_components = 3", "n_components = 0", r"model\.n_components: .*equal to 1"),
        ("n_shared = 2", "n_shared = 4", "fewer than n_shared=4"),
        ("tol = 0", 'coupled_modes = ["subject"]', "coupled_modes includes 'subject'"),
        ("tol = 0", 'coupled_modes = ["freq"]', r"model\.coupled_modes: .*no mode"),
        ("tol = 0", 'coupled_modes = ["channel"]', r"measure\.picks: .*list the names"),
        ("tol = 0", "tol = 0\ntol = 1", "line 19.*tol = 1"),
        ("[measure]", "[measure]\ndebias = True", "line 9.*lower case"),
        (
            "[network]",
            '[network]\naddress = "wss://a:1"',
            r"network\.address: .*scheme",
        ),
        ("[network]", '[network]\naddress = "0.0.0.0"', "sites cannot dial"),
        ('"turku"', '"oslo"', "sites: 'oslo' is listed twice"),
        ('"turku"', '"turku "', r"sites\[1\]: the name 'turku '"),
        (', "turku"', "", "two sites or more"),
        ('"test"', "\u201ctest\u201d", "line 1.*straight quotes"),
        ("name", "version = 2\nname", "version = 2.*Upgrade"),
    ],
)
def test_a_mistake_is_named(study_file, old, new, message):
    with pytest.raises(ValueError, match=rf"study\.toml.*{message}"):
        read_study(study_file((old, new)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('modes = ["subject"]', "modes: the 'subject' mode never leaves a site"),
        ("min_subject = 9", "min_subject: unknown key. Use 'min_subjects'"),
        ("min_subjects = 0", "min_subjects: should be greater than or equal to 1"),
        ("max_exchanges = 0", "max_exchanges: should be greater than or equal to 1"),
        ("", "min_subjects: this key is missing"),
        ("min_subjects = 5", "modes: this key is missing"),
        ('modes = "time"', "modes: should be a valid list"),
    ],
)
def test_a_mistake_in_a_policy_is_named(tmp_path, text, message):
    (tmp_path / "policy.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_policy(tmp_path / "policy.toml")


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ("timeout = 120", "timeout = 5  # a comment", True),
        ('"oslo", "turku"', '"turku", "oslo"', True),
        ("{ start = 6, stop = 24, step = 2 }", str(list(range(6, 25, 2))), True),
        ("tol = 0", "tol = 0.0\nrandom_state = 0", True),
        ("n_cycles = 3", "n_cycles = 3\ndebias = true", True),
        ("n_cycles = 3", "n_cycles = 3\ndebias = false", False),
        ("n_cycles = 3", "n_cycles = 4", False),
        ("tol = 0", "tol = 0\nrandom_state = 1", False),
        ('"turku"', '"bergen"', False),
    ],
)
def test_the_digest_follows_meaning_and_not_spelling(study_file, old, new, same):
    digest = read_study(study_file()).digest
    assert (read_study(study_file((old, new))).digest == digest) is same


PAST_A_LIMIT = {
    "key": ("a." * 30_000 + "a = 1", "more than 8 dotted parts"),
    "quoted key": ("\"a\" . 'b'." * 15_000 + "a = 1", "more than 8 dotted parts"),
    "table": ("[" + "a." * 30_000 + "a]", "more than 8 dotted parts"),
    "inline key": ("a = {" + "a." * 30_000 + "a = 1}", "more than 8 dotted parts"),
    "integer": ("a = -" + "9" * 5000, "a number has more than 100 characters"),
    "grouped": ("a = " + "9_" * 5000 + "9", "a number has more than 100 characters"),
    "hexadecimal": ("version = 0x" + "f" * 5000, "a number has more than 100"),
    "lists": ("a = " + "[" * 30_000, "nested more than 8 deep"),
    "tables": ("a = " + "{a = " * 300 + "1" + "}" * 300, "nested more than 8 deep"),
    "keys": ("a = [" + "{a = 1}," * 9000 + "]", "more than 10,000 keys"),
}


@pytest.mark.parametrize("read", [read_study, read_policy])
@pytest.mark.parametrize("case", PAST_A_LIMIT)
def test_a_file_past_a_limit_is_refused_in_little_memory(tmp_path, read, case):
    line, limit = PAST_A_LIMIT[case]
    (tmp_path / "odd.toml").write_text(f"x = '''\n''' # it's\n{line}\n")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=rf"odd\.toml, line 3: .*{limit}"):
            read(tmp_path / "odd.toml")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_strings_comments_and_long_lists_are_within_the_limits(tmp_path):
    odd = "a." * 20 + "[" * 20 + "9" * 200
    text = f'# {odd}\na = "\\"{odd}"\nb = """\n"{odd}""""\nc = {[0.5] * 10_000}\n'
    (tmp_path / "a.toml").write_text(text)
    assert read_toml(tmp_path / "a.toml", 1) == tomllib.loads(text)


@pytest.mark.parametrize(
    "network",
    [
        "[network] # how\nport = 1\n\n[model]\nsites = 2",
        "network = { port = 1 }\n[model]\nsites = 2",
        "network.port = 1\n'network'.listen = '::'\n[[test]]\nsites = 2\n[[test]]",
        "network.listen = '::'\nother = 1\nnetwork.timeout = 3\n[model]\nsites = 2",
        "network = { listen = '::' } # how\n[[test]]\nsites = 2",
        "network.listen = '::'\n[[test]]\nsites = 2",
        "[network]\nlisten = '::'",
        "[model]\nsites = 2",
        "",
    ],
)
def test_one_key_is_replaced_and_all_else_is_kept(network):
    text = (
        '# sites = ["x"]\nname = """\nsites = [\n"""\n'
        f'"sites" = [ # ours ]\n  "a]",\n  \'b\', # stays\n]\n{network}'
    )
    new = set_key(set_key(text, "sites", ["b", "c"]), "network.port", 2)
    old = tomllib.loads(text)
    changed = {"sites": ["b", "c"], "network": old.get("network", {}) | {"port": 2}}
    assert tomllib.loads(new) == old | changed
    assert "[ # ours ]\n  'b', # stays\n" in new
    assert ("# how" in new) == ("# how" in text)
    assert new.startswith('# sites = ["x"]\n')
