import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_fcncp.decoding import (
    FederatedTransferClassifier,
    read_decoder,
    simulate_imagery,
)
from mne_fcncp.messaging.codec import pack, unpack
from mne_fcncp.study import check_site, give_consent, init_study, join, serve
from mne_fcncp.study.study_file import read_policy, read_study

STUDY = """\
version = 1
name = "imagery"
sites = ["site_1", "site_2"]

[network]
port = {port}
timeout = 120

[transfer]
classes = ["right", "left"]
dims = [8, 4]
band = [7, 35]
n_rounds = 3
"""


@pytest.fixture
def sites():
    caps = ["biosemi32", "biosemi16"]
    return simulate_imagery(2, [14, 18], montage=caps, random_state=0)


@pytest.fixture
def study(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        text = STUDY.format(port=free.getsockname()[1])
    (tmp_path / "study.toml").write_text(text)
    return tmp_path / "study.toml"


def test_a_study_from_kits_equals_the_fit_in_one_process(sites, study, tmp_path):
    kits = init_study(study, tmp_path / "kits")
    with pytest.raises(ValueError, match="transfer-learning"):
        join(kits["site_1"], [sites["site_1"]], tmp_path / "refused")
    for kit in kits.values():
        (kit / "policy.toml").write_text("modes = []\nmin_subjects = 1")
        give_consent(kit, summaries=True)
        assert read_policy(kit / "policy.toml").allow == ["transfer-learning"]
    assert "summaries" in check_site(kits["site_1"], [sites["site_1"]])
    sites["site_2"].save(tmp_path / "a-epo.fif", fmt="double")
    subjects = {
        "site_1": [sites["site_1"][:6], sites["site_1"][6:]],
        "site_2": [tmp_path / "a-epo.fif"],
    }
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(join, kits[s], subjects[s], tmp_path / s) for s in sites]
        central = serve(tmp_path / "kits" / "coordinator")
        for run in runs:
            run.result()

    expected = FederatedTransferClassifier(**central.get_params()).fit(sites)
    # A file holds sensor positions in single precision.
    assert_allclose(central.shared_layer_, expected.shared_layer_, atol=1e-5)
    with pytest.raises(ValueError, match="coordinator's model"):
        central.predict(sites["site_1"])
    for site, epochs in sites.items():
        own = read_decoder(tmp_path / site / "transfer-decoder.h5")
        wanted = expected.predict_proba(epochs, site)
        assert_allclose(own.predict_proba(epochs), wanted, atol=1e-5)
        lines = (tmp_path / site / "audit.jsonl").read_text().splitlines()
        sent = [entry["shapes"] for entry in map(json.loads, lines) if entry["shapes"]]
        assert sent == [{"layer": [2, 11], "summaries": [2, 256]}] * 4


def test_a_run_resumed_at_every_step_ends_the_same(sites, study):
    method = read_study(study).method

    def start():
        members = {
            s: method.prepare(s, [e], None).participant for s, e in sites.items()
        }
        return {None: method.lead(list(sites)), **members}

    def finish(restart):
        parties = start()
        while requests := parties[None].requests():
            parties[None].advance(
                {s: parties[s].handle(r) for s, r in requests.items()}
            )
            if restart:
                states = {name: pack(one.get_state()) for name, one in parties.items()}
                parties = start()
                for name, state in states.items():
                    parties[name].set_state(unpack(state))
        return method.result(participant=parties["site_1"]).predict_proba(
            sites["site_1"]
        )

    assert_array_equal(finish(restart=True), finish(restart=False))


def test_classes_are_found_by_tag_and_other_trials_left_out(sites, study):
    method, epochs = read_study(study).method, sites["site_2"]
    epochs.events[:2, 2] = 3
    epochs.event_id = {"hand/left": 1, "hand/right": 2, "rest": 3}
    assert "16 covariance" in method.prepare("site_2", [epochs], None).description
    epochs.event_id = {"T1": 1, "T2": 2, "T0": 3}
    with pytest.raises(ValueError, match=r"'site_2', subject 1: its conditions.*T1"):
        method.prepare("site_2", [epochs], None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[8, 4]", "[4, 8]", "dims"),
        ("n_rounds", "n_round", "n_round"),
        ('"right", ', '"left", ', "twice"),
        ('"site_1", ', "", "two sites"),
    ],
)
def test_a_wrong_table_is_refused_by_key(study, old, new, message):
    study.write_text(study.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_study(study)
