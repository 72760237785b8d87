import json

import numpy as np
import pytest

from mne_fcncp.datasets import simulate_tensors
from mne_fcncp.federation.fcncp import messages as m
from mne_fcncp.federation.fcncp.coordinator import Coordinator
from mne_fcncp.federation.fcncp.messages import FCNCP_MESSAGES
from mne_fcncp.federation.fcncp.settings import Settings
from mne_fcncp.federation.fcncp.site import Site
from mne_fcncp.messaging.codec import decode, digest, encode, pack, unpack
from mne_fcncp.messaging.control import Dismissal, Refusal
from mne_fcncp.messaging.dispatcher import Dispatcher
from mne_fcncp.messaging.guard import Guard, Refused
from mne_fcncp.messaging.policy import Policy, PolicyError
from mne_fcncp.messaging.transports.in_process import run

STUDY = digest(b"study")
START = encode(0, STUDY, m.Start())
SIZES = {"n_channels": 4, "n_freqs": 12, "n_times": 14, "random_state": 0}
TENSORS = simulate_tensors(2, 2, 1, 4, **SIZES).sites
FIRST = next(iter(TENSORS))
SETTINGS = Settings(n_components=3, n_shared=2, n_init=1, max_iter=6, tol=0.0)
OPEN = Policy(allow=["exact-coupling"])


def guard_of(folder, site, policy=OPEN, study=STUDY):
    (folder / site.name).mkdir(exist_ok=True)
    return Guard(
        site.name,
        site,
        FCNCP_MESSAGES,
        folder / site.name,
        study=study,
        policy=policy,
        n_subjects=4,
        data={},
    )


def new_site(name=FIRST, settings=SETTINGS):
    return Site(name, TENSORS[name], settings)


def logged(folder, site=FIRST):
    lines = (folder / site / "audit.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


def reason_of(refused):
    return decode(refused.value.notice, [Refusal]).message.reason


class Forgetful:
    """A carrier that makes each site anew for every message, and asks twice."""

    def __init__(self, folder, settings=SETTINGS, policy=OPEN):
        self.folder, self.settings, self.policy = folder, settings, policy
        self.sites, self.asked = {}, []

    def respond(self, name, data):
        self.sites[name] = new_site(name, self.settings)
        return guard_of(self.folder, self.sites[name], self.policy).respond(data)

    def deliver(self, requests, accept):
        self.asked.append(requests[FIRST])
        for name, data in reversed(requests.items()):
            reply = self.respond(name, data)
            assert self.respond(name, data) == reply
            accept(name, reply)

    def dismiss(self, notices):
        assert all(self.respond(*notice) is None for notice in notices.items())

    def run(self, after_step=None):
        leader = Coordinator(self.settings, list(TENSORS))
        dispatcher = Dispatcher(leader, FCNCP_MESSAGES, self.folder, study=STUDY)
        dispatcher.run(self, after_step)
        return leader


def interrupt():
    raise InterruptedError


@pytest.mark.parametrize("coupling", ["elastic", "exact"])
def test_restoring_everyone_at_every_step_changes_no_bit(tmp_path, coupling):
    settings = SETTINGS.model_copy(update={"coupling": coupling})
    sites = {name: new_site(name, settings) for name in TENSORS}
    expected = Coordinator(settings, list(TENSORS))
    run(expected, sites)
    carrier = Forgetful(tmp_path, settings)
    for _ in range(expected.step):
        with pytest.raises(InterruptedError):
            carrier.run(interrupt)
    np.testing.assert_equal(carrier.run().get_state(), expected.get_state())
    for name, site in sites.items():
        np.testing.assert_equal(carrier.sites[name].get_state(), site.get_state())
        assert guard_of(tmp_path, new_site(name, settings)).dismissed


class Cut(Forgetful):
    """Only the first site gets round 3."""

    def deliver(self, requests, accept):
        if len(self.asked) == 3:
            self.asked.append(requests[FIRST])
            self.reply = self.respond(FIRST, requests[FIRST])
            raise InterruptedError
        super().deliver(requests, accept)


def test_a_resumed_coordinator_asks_what_it_asked_before(tmp_path, round_otherwise):
    carrier = Cut(tmp_path)
    with pytest.raises(InterruptedError):
        carrier.run()
    round_otherwise()
    assert carrier.run().result is not None
    assert carrier.asked[4] == carrier.asked[3]


def test_a_request_that_differs_by_rounding_gets_the_stored_answer(tmp_path):
    carrier = Cut(tmp_path)
    with pytest.raises(InterruptedError):
        carrier.run()
    step, follows, request = decode(carrier.asked[-1], [m.Update])
    state = pack(carrier.sites[FIRST].get_state())

    def changed(factor, **others):
        shared = {mode: factor * rows for mode, rows in request.shared.items()}
        return request.model_copy(update={"shared": shared, **others})

    for factor in (1 + 2**-52, 1 - 1e-9):
        data = encode(step, follows, changed(factor))
        reply = unpack(carrier.respond(FIRST, data))
        assert reply["follows"] == digest(data)
        assert pack(reply["body"]) == pack(unpack(carrier.reply)["body"])
        assert pack(carrier.sites[FIRST].get_state()) == state
    for data in (
        encode(step, follows, changed(1 + 1e-7)),
        encode(step, follows, changed(1, undo=not request.undo)),
        encode(step, follows, changed(1, momentum=request.momentum + 0.01)),
        encode(step, STUDY, request),
    ):
        with pytest.raises(Refused, match="has answered before"):
            carrier.respond(FIRST, data)


def test_a_replayed_request_is_refused_and_the_run_goes_on(tmp_path):
    carrier = Forgetful(tmp_path)

    def replay():
        for old in carrier.asked[:-1]:
            with pytest.raises(Refused, match="has answered before") as refused:
                carrier.respond(FIRST, old)
            assert reason_of(refused) == "replayed"

    assert carrier.run(replay).result is not None
    assert "Refusal" in {entry["kind"] for entry in logged(tmp_path)}


def test_one_round_cannot_be_asked_in_two_ways(tmp_path):
    guard = guard_of(tmp_path, new_site())
    guard.respond(START)
    with pytest.raises(Refused, match="has answered before"):
        guard.respond(encode(0, digest(b"other"), m.Start()))


@pytest.mark.parametrize(
    ("data", "reason", "text"),
    [
        (START[:-3], "malformed", "truncated"),
        (encode(0, STUDY, m.Done(relative_error=0.0)), "malformed", "kind 'Done'"),
        (encode(0, STUDY, m.Contribute(shared={}, mode="subject")), "malformed", "due"),
        (encode(0, STUDY, Dismissal()), "malformed", "not over"),
        (encode(0, digest(b"other"), m.Start()), "history", "different study files"),
        (encode(9, STUDY, m.Start()), "history", "folder with which the site began"),
    ],
)
def test_a_bad_request_leaves_the_site_able_to_go_on(tmp_path, data, reason, text):
    guard = guard_of(tmp_path, new_site())
    with pytest.raises(Refused, match=text) as refused:
        guard.respond(data)
    assert (reason_of(refused), refused.value.final) == (reason, False)
    assert decode(guard.respond(START), [m.Candidates]).step == 0


def test_the_policy_holds_whatever_the_settings_ask(tmp_path):
    settings = SETTINGS.model_copy(update={"coupled_modes": ["time", "channel"]})
    with pytest.raises(Refused, match=r"asks for \['channel'\]") as refused:
        guard_of(tmp_path, new_site(settings=settings)).respond(START)
    assert (reason_of(refused), refused.value.final) == ("policy", True)
    assert [entry["kind"] for entry in logged(tmp_path)] == ["Refusal"]


def test_no_policy_and_no_settings_let_the_subject_mode_out(tmp_path):
    settings = SETTINGS.model_copy(update={"coupled_modes": ["subject"]})
    policy = Policy.model_construct(modes=["subject"])
    with pytest.raises(Refused, match="never leave a site"):
        guard_of(tmp_path, new_site(settings=settings), policy).respond(START)


def test_exact_coupling_needs_the_sites_consent(tmp_path):
    settings = SETTINGS.model_copy(update={"coupling": "exact"})
    with pytest.raises(Refused, match=r"add \['exact-coupling'\] to 'allow'"):
        Forgetful(tmp_path, settings, Policy()).run()
    for name in TENSORS:
        assert "Contribution" not in {entry["kind"] for entry in logged(tmp_path, name)}


def test_a_tightened_policy_also_stops_a_stored_reply(tmp_path):
    guard_of(tmp_path, new_site()).respond(START)
    with pytest.raises(Refused, match=r"asks for \['time'\]"):
        guard_of(tmp_path, new_site(), Policy(modes=["frequency"])).respond(START)


def test_too_few_subjects_are_refused(tmp_path):
    with pytest.raises(PolicyError, match=r"has 4 subjects.*at least 5"):
        guard_of(tmp_path, new_site(), Policy(min_subjects=5))


def test_an_error_text_stays_at_the_site(tmp_path):
    site = new_site()
    site.handle = lambda request: (tmp_path / "anna-smith-epo.fif").read_bytes()
    with pytest.raises(Refused, match="anna-smith") as refused:
        guard_of(tmp_path, site).respond(START)
    assert reason_of(refused) == "failed"
    assert b"anna" not in refused.value.notice


def test_nothing_is_released_that_could_not_be_logged(tmp_path):
    guard = guard_of(tmp_path, new_site())
    (tmp_path / FIRST / "audit.jsonl").mkdir()
    with pytest.raises(OSError, match=r"audit\.jsonl"):
        guard.respond(START)


def test_a_line_cut_by_a_crash_does_not_spoil_the_next(tmp_path):
    guard = guard_of(tmp_path, new_site())
    log = tmp_path / FIRST / "audit.jsonl"
    log.write_text('{"version": 1, "ti')
    reply = guard.respond(START)
    assert json.loads(log.read_text().split("\n")[1])["sha256"] == digest(reply).hex()


def test_changed_settings_are_noticed_on_resuming(tmp_path):
    guard_of(tmp_path, new_site()).respond(START)
    with pytest.raises(ValueError, match="the study changed since it began"):
        guard_of(tmp_path, new_site(), study=digest(b"other"))
