"""A study's life. Each party works from its own copy of its kit, as in a real one."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mne.utils import catch_logging

from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging.certificates import serves
from mne_fcncp.messaging.transports.tls import Credentials
from mne_fcncp.study import (
    accept_update,
    add_site,
    amend_study,
    give_consent,
    init_study,
    join,
    read_audit,
    renew_certificates,
    request_certificate,
    review_update,
    revoke_kit,
    serve,
    sign_request,
    withdraw_site,
)
from mne_fcncp.study.kits.reading import read_certificate, read_kit

PATIENCE = 60


@pytest.fixture
def sent(tmp_path, kits):
    return shutil.copytree(kits, tmp_path / "sent", ignore=lambda *_: ["authority"])


@pytest.fixture
def sites(make_subjects):
    return {"oslo": make_subjects(0), "turku": make_subjects(1)}


def contents(folder, pattern="*"):
    return {p: p.read_bytes() for p in folder.rglob(pattern) if p.is_file()}


def is_revoked(kit, at):
    certificate = read_certificate(kit / "certificate.pem")
    return certificate in Credentials.at(at).revoked_keys()


@pytest.mark.slow
def test_a_site_joins_another_leaves_and_a_second_analysis_follows(
    tmp_path, kits, sent, sites, make_subjects, run_study, edit
):
    keys = contents(sent, "*.pem")
    add_site(kits, "Łódź")
    shutil.copytree(kits / "Łódź", sent / "Łódź")
    update = withdraw_site(kits, "turku")
    with pytest.raises(ValueError, match="site 'turku' does not take part"):
        accept_update(sent / "turku", update)
    sites = {"oslo": sites["oslo"], "Łódź": make_subjects(2)}
    for party in ["coordinator", *sites]:  # oslo never saw the first update
        accept_update(sent / party, update)
    assert is_revoked(sent / "turku", at=sent / "coordinator")
    with ThreadPoolExecutor(3) as pool:
        serving = pool.submit(serve, sent / "coordinator", tmp_path / "first")
        with pytest.raises(RuntimeError, match="has withdrawn it from the study"):
            join(sent / "turku", make_subjects(1), tmp_path / "turku")
        for site, subjects in sites.items():
            pool.submit(join, sent / site, subjects, tmp_path / site)
    assert serving.result().n_rounds_ == 8

    second = shutil.copy(kits / "coordinator/study.toml", tmp_path / "second.toml")
    edit(second, "max_iter = 8", 'max_iter = 3\ncoupling = "exact"')
    update, before = amend_study(kits, second), contents(sent)
    report = review_update(sent / "oslo", update)
    assert report.splitlines()[1:4] == [
        "It changes the study file:",
        "  model.max_iter: 8 -> 3",
        '  model.coupling: (not set) -> "exact"',
    ]
    assert "policy.toml does not allow this analysis" in report
    assert "mne-fcncp consent" in report
    assert contents(sent) == before
    for party in ["coordinator", *sites]:
        accept_update(sent / party, update)
    for site in sites:
        give_consent(sent / site)
    assert run_study(sent, sites, tmp_path / "second")["oslo"].n_rounds_ == 3
    assert keys.items() <= contents(sent).items()
    assert "max_iter = 8" in (sent / "oslo/study-before-3.toml").read_text()


@pytest.mark.slow
def test_a_site_that_has_not_accepted_an_analysis_is_not_drawn_into_it(
    tmp_path, kits, sites, study_file
):
    changes = ("n_shared = 2", "n_shared = 1"), ("timeout = 120", "timeout = 2")
    amend_study(kits, study_file(*changes))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(serve, kits / "coordinator")
        with pytest.raises(RuntimeError, match=r"file differs.*mne-fcncp accept"):
            join(kits / "oslo", sites["oslo"], tmp_path / "oslo")
    assert list(read_audit(tmp_path / "oslo")["kind"]) == ["Hello"]


@pytest.mark.slow
def test_a_revoked_kit_is_refused_while_the_study_goes_on(
    tmp_path, kits, sent, sites, run_study, monkeypatch
):
    calm = run_study(sent, sites, tmp_path / "calm")["coordinator"]
    renew_certificates(kits)  # so the lost certificate is not the organiser's latest
    stolen = shutil.copytree(sent / "oslo", tmp_path / "stolen")
    handle, steps = Site.handle, []
    halfway, revoked = threading.Event(), threading.Event()

    def pause_halfway(site, request):
        steps.append(site.name)
        if site.name == "oslo" and steps.count("oslo") == 4:
            halfway.set()
            assert revoked.wait(PATIENCE)
        return handle(site, request)

    def take_part(kit, site, out=None):
        return pool.submit(join, kit, sites[site], tmp_path / (out or site))

    monkeypatch.setattr(Site, "handle", pause_halfway)
    with ThreadPoolExecutor(4) as pool:
        serving = pool.submit(serve, sent / "coordinator")
        lost, other = (take_part(sent / site, site) for site in sites)
        assert halfway.wait(PATIENCE)
        accept_update(sent / "coordinator", revoke_kit(kits, "oslo"))
        revoked.set()
        errors = [party.exception() for party in (lost, take_part(stolen, "oslo", "x"))]
        take_part(kits / "oslo", "oslo").result()
        other.result()
    assert all("organiser has revoked this kit" in str(error) for error in errors)
    assert list(read_audit(tmp_path / "x")["kind"]) == ["Hello"]
    assert list(read_audit(tmp_path / "turku")["kind"]).count("Hello") == 1
    np.testing.assert_equal(serving.result().shared_, calm.shared_)

    assert not is_revoked(stolen, at=sent / "turku")
    shutil.copytree(kits / "oslo", sent / "oslo", dirs_exist_ok=True)
    run_study(sent, sites, tmp_path / "next")
    assert is_revoked(stolen, at=sent / "turku")  # it heard so when it next connected


def test_sites_refuse_a_coordinator_whose_kit_was_revoked(
    tmp_path, kits, sent, sites, edit, run_study
):
    update = revoke_kit(kits, None)
    for site in sites:
        accept_update(sent / site, update)
    edit(sent / "coordinator/study.toml", "timeout = 120", "timeout = 2")
    with ThreadPoolExecutor(1) as pool:
        pool.submit(serve, sent / "coordinator")
        with pytest.raises(ConnectionError, match=r"the coordinator at .* has revoked"):
            join(sent / "oslo", sites["oslo"], tmp_path / "oslo")
    assert not (tmp_path / "oslo/audit.jsonl").exists()
    shutil.copytree(kits / "coordinator", sent / "coordinator", dirs_exist_ok=True)
    assert run_study(sent, sites, tmp_path)["oslo"].n_rounds_ == 8


def test_every_key_of_a_site_that_makes_its_own_is_revoked_for_good(tmp_path, kits):
    add_site(kits, "bergen", own_key=True)
    homes = [tmp_path / name for name in "abc"]
    for home in homes[:2]:
        kit = sign_request(kits, request_certificate("bergen", home))
        shutil.copytree(kit, home, dirs_exist_ok=True)
    revoke_kit(kits, "bergen")
    assert len(renew_certificates(kits)) == 3
    with pytest.raises(ValueError, match="for a key that has been revoked"):
        sign_request(kits, homes[0] / "request.pem")
    kit = sign_request(kits, request_certificate("bergen", homes[2]))
    assert not (kit / "key.pem").exists()
    shutil.copytree(kit, homes[2], dirs_exist_ok=True)
    assert [is_revoked(home, kits / "coordinator") for home in homes] == [1, 1, 0]
    assert read_kit(homes[2], "site").study.sites == ["oslo", "turku", "bergen"]


def test_a_running_party_keeps_its_list_whatever_replaces_the_file(kits, sent):
    revoke_kit(kits, "oslo")
    files = Credentials.at(kits / "coordinator")
    older, revoked = files.revoked.read_bytes(), files.revoked_keys()
    revoke_kit(kits, "turku")
    turku = read_certificate(sent / "turku/certificate.pem")
    assert turku in revoked
    for content in (older, b"", older[:50]):
        files.revoked.write_bytes(content)
        assert turku in revoked
    with pytest.raises(ValueError, match=r"revoked\.json is incomplete"):
        read_kit(kits / "coordinator", "coordinator")
    accept_update(kits / "coordinator", kits / "update.json")
    assert turku in files.revoked_keys()


@pytest.mark.parametrize("in_place", [False, True])
def test_a_new_address_reaches_all_and_a_sites_own_port_stays(
    kits, sent, study_file, edit, free_port, in_place
):
    edit(sent / "oslo/study.toml", f"port = {free_port}", "port = 443")
    source = kits / "coordinator/study.toml" if in_place else study_file()
    edit(source, "timeout = 120", 'timeout = 9\naddress = "eeg.example"')
    update = amend_study(kits, source)
    assert "keeps its own network.port = 443" in review_update(sent / "oslo", update)
    for party in ("oslo", "coordinator"):
        accept_update(sent / party, update)
    network = read_kit(sent / "oslo", "site").study.network
    assert (network.address, network.port, network.timeout) == ("eeg.example", 443, 9)
    assert serves(read_certificate(sent / "coordinator/certificate.pem"), "eeg.example")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_changed_study_file_is_saved_as_its_owner_saved_it(kits, encoding):
    path = kits / "coordinator/study.toml"
    text = "# Tromsø\r\n" + path.read_text().replace("\n", "\r\n")
    path.write_bytes(text.encode(encoding))
    add_site(kits, "bergen")
    assert "bergen" in path.read_text(encoding)
    withdraw_site(kits, "bergen")
    assert path.read_bytes() == text.encode(encoding)


def test_only_the_organisers_latest_intact_update_is_accepted(tmp_path, kits, sent):
    first = add_site(kits, "bergen").read_text()
    latest, path = revoke_kit(kits, "turku").read_text(), tmp_path / "update.json"
    path.write_text(json.dumps(json.loads(latest), indent=4), encoding="utf-16")
    accept_update(sent / "oslo", path)
    init_study(tmp_path / "study.toml", tmp_path / "other")
    before = contents(sent)
    for text, fault in [
        (first, "is update 1, and .* already has update 2"),
        (latest.replace("n_shared = 2", "n_shared = 3"), "was altered"),
        (add_site(tmp_path / "other", "bergen").read_text(), "another study's"),
        (latest[:-90], "is incomplete"),
        ("[" * 100_000, "is incomplete"),
        ("9" * 5000, "is incomplete"),
        (latest.replace('"version": 1', '"version": 2'), "has format version 2"),
        ((kits / "coordinator/revoked.json").read_text(), "holds revoked keys"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=rf"update\.json .*{fault}"):
            accept_update(sent / "oslo", path)
    with pytest.raises(ValueError, match="has revoked this kit"):
        accept_update(sent / "turku", kits / "update.json")
    assert contents(sent) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda kits: withdraw_site(kits, "oslo"), "two sites or more"),
        (lambda kits: withdraw_site(kits, "olso"), "has no site 'olso'"),
        (lambda kits: revoke_kit(kits, "olso"), "has no site 'olso'"),
        (lambda kits: revoke_kit(kits, "oslo", days=0), "days is 0"),
        (lambda kits: add_site(kits, "oslo"), "already has a site 'oslo'"),
        (lambda kits: amend_study(kits, kits / "oslo/policy.toml"), "name: this key"),
    ],
)
def test_a_mistake_changes_nothing(kits, change, message):
    before = contents(kits)
    with pytest.raises(ValueError, match=message):
        change(kits)
    assert contents(kits) == before


def test_a_site_that_returns_gets_a_new_key_and_no_other_sites_folder(kits, sent):
    with catch_logging("INFO") as log:
        add_site(kits, "OSLO")
    assert str(kits / "OSLO-2") in log.getvalue()
    withdraw_site(kits, "oslo")
    add_site(kits, "oslo")
    assert read_kit(kits / "oslo", "site").study.sites == ["turku", "OSLO", "oslo"]
    assert is_revoked(sent / "oslo", at=kits / "oslo")
