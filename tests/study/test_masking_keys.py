"""The masking keys of a real study, whose kits change."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mne_fcncp.federation.joint.site import JointSite
from mne_fcncp.messaging.codec import decode, encode
from mne_fcncp.messaging.guard import Refused
from mne_fcncp.messaging.key_agreement import KeyList, KeyOffer, ShowKey
from mne_fcncp.study import accept_update, init_study, join, revoke_kit, serve
from mne_fcncp.study.running import open_site
from mne_fcncp.study.sessions import SiteSession


@pytest.fixture
def sites(make_subjects):
    return {"oslo": make_subjects(0), "turku": make_subjects(1)}


@pytest.fixture
def sent(tmp_path, study_file, joint, edit):
    """The copies of the kits that the parties work from."""
    for kit in init_study(study_file(joint), tmp_path / "kits").values():
        edit(kit / "policy.toml", "allow = []", 'allow = ["totals"]')
    return shutil.copytree(tmp_path / "kits", tmp_path / "sent")


def test_a_site_refuses_the_masking_key_of_a_revoked_kit(tmp_path, sent, sites):
    guards = {}
    for site, subjects in sites.items():
        own, rules, admitted = open_site(sent / site, subjects, None)
        prepared = own.study.method.prepare(site, admitted, None)
        guards[site] = SiteSession(own, rules, prepared, sent / site).guard

    def ask(site, request):
        return decode(guards[site].respond(encode(0, b"", request)), [KeyOffer]).message

    keys = KeyList(offers={site: ask(site, ShowKey()) for site in sites})
    ask("turku", keys)
    accept_update(sent / "turku", revoke_kit(tmp_path / "kits", "oslo"))
    with pytest.raises(Refused, match=r"key of site 'oslo' is not valid.*revoked"):
        ask("turku", keys)


@pytest.mark.slow
def test_a_masked_run_goes_on_with_a_replaced_kit(
    tmp_path, sent, sites, run_study, monkeypatch
):
    calm = run_study(sent, sites, tmp_path / "calm")["coordinator"]
    handle, steps = JointSite.handle, []
    halfway, revoked = threading.Event(), threading.Event()

    def pause_halfway(site, request):
        steps.append(site.name)
        if site.name == "oslo" and steps.count("oslo") == 6:
            halfway.set()
            assert revoked.wait(60)
        return handle(site, request)

    monkeypatch.setattr(JointSite, "handle", pause_halfway)
    with ThreadPoolExecutor(3) as pool:
        serving = pool.submit(serve, sent / "coordinator")
        lost, other = (
            pool.submit(join, sent / s, sites[s], tmp_path / s) for s in sites
        )
        assert halfway.wait(60)
        accept_update(sent / "coordinator", revoke_kit(tmp_path / "kits", "oslo"))
        revoked.set()
        assert "revoked this kit" in str(lost.exception())
        policy = sent / "oslo/policy.toml"
        join(tmp_path / "kits/oslo", sites["oslo"], tmp_path / "oslo", policy=policy)
        other.result()
    np.testing.assert_equal(serving.result().shared_, calm.shared_)
