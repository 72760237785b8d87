import os
import shutil
import ssl
from contextlib import suppress

import pytest

from mne_fcncp.messaging.certificates import Authority, to_pem
from mne_fcncp.messaging.transports import tls
from mne_fcncp.study import (
    check_site,
    init_study,
    renew_certificates,
    request_certificate,
    serve,
    sign_request,
)
from mne_fcncp.study.kits.reading import read_certificate, read_key, read_kit


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.skipif(os.name != "posix", reason="permissions are those of POSIX")
def test_every_party_has_its_own_key_that_only_its_owner_reads(kits):
    keys = {p: data for p, data in contents(kits).items() if b"PRIVATE KEY" in data}
    owners = sorted(path.parent.name for path in keys)
    assert owners == ["authority", "coordinator", "oslo", "turku"]
    assert len(set(keys.values())) == 4
    assert {path.stat().st_mode & 0o777 for path in keys} == {0o600}


def test_kits_are_never_overwritten(kits, study_file):
    before = contents(kits)
    with pytest.raises(FileExistsError, match="not an empty folder"):
        init_study(study_file(), kits)
    assert contents(kits) == before


def test_a_mistake_leaves_no_kits_behind(tmp_path, study_file):
    with pytest.raises(ValueError, match="days is 0"):
        init_study(study_file(), tmp_path / "kits", days=0)
    with pytest.raises(ValueError, match="has no site 'olso'"):
        init_study(study_file(), tmp_path / "kits", own_key=["olso"])
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


def test_any_site_name_gets_a_folder_of_its_own(tmp_path, study_file):
    names = [
        "../up",
        "a/b",
        "a_b",
        "A_B",
        "coordinator",
        "NUL",
        "a\xa0\u200cb",
        '<b>"é"',
        "大" * 100,
    ]
    listed = ", ".join(f"'{name}'" for name in names)
    (tmp_path / "kits").mkdir()
    made = init_study(study_file(('"oslo", "turku"', listed)), tmp_path / "kits")
    assert {kit.parent for kit in made.values()} == {tmp_path / "kits"}
    assert len({kit.name.lower() for kit in made.values()}) == len(names)
    assert [read_kit(kit, "site").site for kit in made.values()] == names


def test_a_site_keeps_its_own_key_through_signing_and_renewal(
    tmp_path, study_file, run_study, make_subjects
):
    kits, home = tmp_path / "kits", tmp_path / "home"
    assert list(init_study(study_file(), kits, own_key=["oslo"], days=40)) == ["turku"]
    request = request_certificate("oslo", home)
    key = (home / "key.pem").read_bytes()
    assert request_certificate("oslo", home) == request
    signed = sign_request(kits, request, days=40)
    before = contents(kits)
    renewed = renew_certificates(kits, days=400)
    assert {p for p, data in contents(kits).items() if data != before[p]} == {*renewed}
    assert len(renewed) == 3
    assert all(b"PRIVATE" not in data for data in contents(signed).values())
    with pytest.raises(FileNotFoundError, match="A site that keeps its own key"):
        read_kit(signed, "site")
    shutil.copytree(home, signed, dirs_exist_ok=True)
    assert (signed / "key.pem").read_bytes() == key
    sites = {"oslo": make_subjects(0), "turku": make_subjects(1)}
    assert run_study(kits, sites, tmp_path)["oslo"].n_rounds_ == 8


def test_only_a_proper_request_is_signed(tmp_path, kits):
    with pytest.raises(ValueError, match="has no site 'bergen'"):
        sign_request(kits, request_certificate("bergen", tmp_path / "bergen"))
    request = request_certificate("oslo", tmp_path / "oslo")
    with pytest.raises(ValueError, match="already holds a key for site 'oslo'"):
        sign_request(kits, request)
    request.write_text(request.read_text()[:-80])
    with pytest.raises(ValueError, match="not an intact request"):
        sign_request(kits, request)


def test_an_expired_certificate_is_found_before_connecting_and_renewed(kits):
    authority = Authority(
        read_key(kits / "authority/key.pem"),
        read_certificate(kits / "authority/authority.pem"),
    )
    key = read_key(kits / "oslo/key.pem").public_key()
    expired = authority.sign_site("oslo", key, -2)
    (kits / "oslo/certificate.pem").write_bytes(to_pem(expired))
    with pytest.raises(ValueError, match=r"expired on \d{4}-.*mne-fcncp renew"):
        read_kit(kits / "oslo", "site")
    renew_certificates(kits)
    assert read_kit(kits / "oslo", "site").site == "oslo"


@pytest.mark.parametrize(
    ("copies", "message"),
    [
        (["kits/turku/key.pem"], "is not the key of"),
        (["kits/turku/key.pem", "kits/turku/certificate.pem"], "belongs to 'turku'"),
        (["other/oslo/certificate.pem"], "from different studies"),
        (["kits/coordinator/kit.toml"], "is the coordinator's kit"),
    ],
)
def test_a_mixed_up_kit_is_explained(tmp_path, kits, study_file, copies, message):
    init_study(study_file(), tmp_path / "other")
    for name in copies:
        shutil.copy(tmp_path / name, kits / "oslo")
    with pytest.raises(ValueError, match=message):
        read_kit(kits / "oslo", "site")


def test_the_folder_of_all_kits_is_not_a_kit(kits):
    with pytest.raises(
        FileNotFoundError, match=r"one of the kits in it: .*oslo, turku"
    ):
        read_kit(kits, "site")


@pytest.mark.parametrize("name", ["authority.pem", "certificate.pem", "key.pem"])
def test_a_file_saved_as_utf16_is_named_and_the_port_is_not_blamed(kits, name):
    for path in (kits / "oslo" / name, kits / "coordinator" / name):
        path.write_text(path.read_text(), encoding="utf-16")
    with pytest.raises(ValueError, match=rf"oslo.{name} .*UTF-16"):
        check_site(kits / "oslo", ["a", "b", "c"])
    with pytest.raises(ValueError, match=rf"coordinator.{name} .*UTF-16"):
        serve(kits / "coordinator")


def test_files_saved_by_notepad_as_utf8_are_as_good(kits):
    for path in (kits / "oslo").glob("*.pem"):
        path.write_text(path.read_text(), encoding="utf-8-sig", newline="\r\n")
    assert read_kit(kits / "oslo", "site").site == "oslo"


def shake_hands(kits, host):
    """Complete a TLS handshake in memory, so that no name is looked up."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    site = tls.client_context(tls.Credentials.at(kits / "oslo"))
    coordinator = tls.server_context(tls.Credentials.at(kits / "coordinator"))
    ends = site.wrap_bio(down, up, False, host), coordinator.wrap_bio(up, down, True)
    for end in ends * 2:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return ends[1].version()


@pytest.mark.parametrize(
    ("written", "dialled"),
    [
        ("EEG_PC1", "eeg_pc1"),
        ("straße.example", "xn--strae-oqa.example"),
        ("EEG_1.Straße.example.", "eeg_1.xn--strae-oqa.example"),
        ("βόλος.example", "xn--nxasmm1c.example"),
        ("भारत.example", "xn--h2brj9c.example"),
        ("[2001:DB8::1]", "2001:db8::1"),
    ],
)
def test_a_host_is_certified_as_it_is_meant(tmp_path, study_file, written, dialled):
    study = study_file(("[network]", f'[network]\naddress = "{written}"'))
    kits = init_study(study, tmp_path / "kits")["oslo"].parent
    assert read_kit(kits / "oslo", "site").study.network.address == dialled
    assert shake_hands(kits, dialled) == "TLSv1.3"
    with pytest.raises(ssl.SSLCertVerificationError, match="mismatch"):
        shake_hands(kits, "strasse.example")
