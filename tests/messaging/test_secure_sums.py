"""Secure sums against a coordinator that keeps every message, and one that cheats."""

import contextlib
import itertools
import shutil

import numpy as np
import pytest

from mne_fcncp.messaging import checkpoint
from mne_fcncp.messaging.certificates import Authority, new_key
from mne_fcncp.messaging.codec import decode, digest, encode
from mne_fcncp.messaging.control import Refusal
from mne_fcncp.messaging.dispatcher import Dispatcher
from mne_fcncp.messaging.guard import Guard, Refused
from mne_fcncp.messaging.key_agreement import KeyList, KeyOffer, Masker, Roster, ShowKey
from mne_fcncp.messaging.masking import MaskedTerms
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure, Policy
from mne_fcncp.messaging.protocol import Message, ProtocolError
from mne_fcncp.messaging.sums import Terms, add_up, to_fixed_point
from mne_fcncp.messaging.transports.in_process import run
from mne_fcncp.study import read_audit, summarize_audit

STUDY, SITES, SIZE = digest(b"study"), ("a", "b", "c"), 2000
# Independent noise of this length exceeds it once in 10**9 times.
CHANCE = 6.1 / np.sqrt(SIZE)


class Weigh(Message):
    meaning = "weighted values"

    weight: float


class Greet(Message):
    last: bool


class Greeting(Message):
    pass


class Goodbye(Message):
    pass


MESSAGES = MessageSet(
    (Weigh, Greet), (Terms, Greeting, Goodbye), Goodbye, lambda *_: Disclosure()
)
KINDS = (
    MaskedTerms,
    KeyOffer,
    Greeting,
    Goodbye,
    Refusal,
    Weigh,
    Greet,
    KeyList,
    ShowKey,
)


class Machine:
    def get_state(self):
        return self.state

    def set_state(self, state):
        self.state = state


class Site(Machine):
    """``rounding`` stands for another BLAS."""

    def __init__(self, name, rounding=0.0):
        self.values = np.random.default_rng(ord(name)).random(SIZE) + rounding
        self.state = {"terms": None}

    def handle(self, request):
        if isinstance(request, Greet):
            return Goodbye() if request.last else Greeting()
        x = request.weight * self.values
        self.state = {"terms": x}
        return Terms(bounded={"x": x}, exact={"energy": 1e-26 * x[:20]})


class Leader(Machine):
    """Two sums, a named reply and three more sums, each weighted by the last total."""

    def __init__(self):
        self.state = {"step": 0, "weight": 1.0, "totals": []}

    @property
    def step(self):
        return self.state["step"]

    def requests(self):
        named = self.step in (2, 6)
        ask = (
            Greet(last=self.step == 6) if named else Weigh(weight=self.state["weight"])
        )
        return dict.fromkeys(SITES, ask) if self.step < 7 else {}

    def check(self, site, reply):
        assert not isinstance(reply, Terms)

    def advance(self, replies):
        if self.step not in (2, 6):
            self.state["totals"].append(totals := add_up(replies))
            self.state["weight"] = float(totals["x"].mean())
        self.state["step"] += 1


class Consortium:
    """A carrier that keeps all that passes. ``before`` is called for each request."""

    def __init__(self, folder):
        self.folder, self.authority = folder, Authority.create("test")
        self.policy, self.revoked = Policy(), []
        self.rosters = {name: self.roster(name) for name in SITES}
        self.sites, self.guards, self.memory = {}, {}, {}
        self.asked, self.masked = [], []
        self.before = lambda name: None
        for name in SITES:
            (folder / name).mkdir()
            self.start(name)

    def roster(self, name, days=1, authority=None):
        key, signer = new_key(), authority or self.authority
        certificate = signer.sign_site(name, key.public_key(), days)
        return Roster(SITES, signer.certificate, certificate, key, self.revoked)

    def start(self, name, *, remember=False, rounding=0.0):
        """Start a site's process. Under Flower it ``remember``s its masking key."""
        self.memory[name] = self.memory[name] if remember else {}
        self.sites[name] = Site(name, rounding)
        self.guards[name] = Guard(
            name,
            self.sites[name],
            MESSAGES,
            self.folder / name,
            study=STUDY,
            policy=self.policy,
            n_subjects=3,
            data={},
            masker=Masker(name, STUDY, self.rosters[name], self.memory[name]),
        )

    def send(self, name, data):
        self.asked.append((name, data))
        sent = self.guards[name].respond(data)
        if isinstance(reply := decode(sent, KINDS).message, MaskedTerms):
            self.masked.append((name, reply, self.sites[name].state["terms"]))
        return sent

    def ask(self, name, request, follows=STUDY):
        step = 0 if follows == STUDY else 1
        return decode(self.send(name, encode(step, follows, request)), KINDS).message

    def offers(self):
        return {name: self.ask(name, ShowKey()) for name in SITES}

    def agree(self):
        keys = KeyList(offers=self.offers())
        for name in SITES:
            self.ask(name, keys)
        return keys

    def deliver(self, requests, accept):
        for name, data in requests.items():
            self.before(name)
            accept(name, self.send(name, data))

    def dismiss(self, notices):
        assert all(self.guards[s].respond(data) is None for s, data in notices.items())

    def run(self):
        leader = Leader()
        Dispatcher(leader, MESSAGES, self.folder, study=STUDY).run(self)
        return leader.state


@pytest.fixture
def consortium(tmp_path):
    return Consortium(tmp_path)


@pytest.fixture(scope="module")
def expected():
    leader = Leader()
    run(leader, {name: Site(name) for name in SITES})
    return leader.state


def words(*replies):
    """Add replies as the coordinator would, without its check."""
    return sum(np.frombuffer(reply.words, "<i8")[:-1] for reply in replies)


def assert_noise(found, hidden):
    assert abs(np.corrcoef(found, hidden)[0, 1]) < CHANCE
    assert np.abs(found.astype(float)).mean() / 2**63 == pytest.approx(0.5, abs=0.05)


def assert_no_mask_covers_two_values(masked):
    covered = {}
    for name, reply, terms in masked:
        mask = (words(reply) - to_fixed_point("x", terms)).tobytes()
        assert covered.setdefault((name, mask), terms.tobytes()) == terms.tobytes()


def test_a_run_equals_the_one_in_process_and_agrees_keys_once(consortium, expected):
    np.testing.assert_equal(consortium.run(), expected)
    assert len(consortium.asked) == len(SITES) * (7 + 2)


def test_a_curious_coordinator_sees_noise_in_all_but_the_whole_total(consortium):
    consortium.run()
    assert len(consortium.masked) == 15
    for start in range(0, 15, 3):
        _, replies, terms = zip(*consortium.masked[start : start + 3], strict=True)
        np.testing.assert_allclose(words(*replies) / 2**41, sum(terms), atol=1e-11)
        for some in [*itertools.combinations(range(3), 2), (0,), (1,), (2,)]:
            assert_noise(
                words(*(replies[i] for i in some)), sum(terms[i] for i in some)
            )
        for reply in replies:  # unmasked, most bytes of a wide integer are 0 or 255
            counts = np.bincount(np.frombuffer(reply.wide, np.uint8))
            assert counts.max() < 0.02 * len(reply.wide)
    (_, first, x), (_, second, y) = consortium.masked[0], consortium.masked[3]
    assert_noise(words(second) - words(first), y - x)


def test_asking_one_site_something_else_spoils_this_total_and_later_ones(consortium):
    consortium.agree()
    first = {"a": Weigh(weight=1.0), "b": Weigh(weight=0.0), "c": Weigh(weight=0.0)}
    replies = [consortium.ask(name, request) for name, request in first.items()]
    assert_noise(words(*replies), consortium.sites["a"].values)
    later = [
        consortium.ask(name, Weigh(weight=1.0), digest(encode(0, STUDY, request)))
        for name, request in first.items()
    ]
    assert_noise(words(*later), sum(s.values for s in consortium.sites.values()))


def test_a_peers_earlier_key_gives_noise(consortium):
    old = consortium.offers()
    consortium.start("c")
    consortium.agree()
    consortium.ask("a", KeyList(offers=old))
    replies = [consortium.ask(name, Weigh(weight=1.0)) for name in SITES]
    assert_noise(words(*replies), sum(s.values for s in consortium.sites.values()))
    assert_noise(words(replies[0]), consortium.sites["a"].values)


def test_a_list_with_the_sites_own_earlier_key_is_not_used(consortium):
    old = consortium.agree()
    consortium.revoked.append(consortium.rosters["a"].certificate)
    consortium.rosters["a"] = consortium.roster("a")  # its kit was replaced meanwhile
    consortium.start("a")
    consortium.ask("a", old)
    assert consortium.ask("a", Weigh(weight=1.0)).key != old.offers["a"].key


def offer_of(roster, name="c", study=STUDY):
    return Masker(name, study, roster).offer()


def coordinators_offer(consortium):
    key, authority = new_key(), consortium.authority
    certificate = authority.sign_coordinator("c", key.public_key(), 1)
    return offer_of(Roster(SITES, authority.certificate, certificate, key))


def revoked_offer(consortium):
    consortium.revoked.append(consortium.rosters["c"].certificate)
    return consortium.offers()["c"]


@pytest.mark.parametrize(
    ("forge", "text"),
    [
        (lambda c: c.offers()["c"].model_copy(update={"key": b"k" * 32}), "not sign"),
        (lambda c: c.offers()["b"], "another party's"),
        (lambda c: offer_of(c.rosters["b"]), "another party's"),
        (coordinators_offer, "another party's"),
        (lambda c: offer_of(c.roster("c", 1, Authority.create("test"))), "authority"),
        (lambda c: offer_of(c.rosters["c"], study=digest(b"other")), "for this study"),
        (lambda c: offer_of(c.roster("c", days=-1)), "expired"),
        (revoked_offer, "revoked"),
    ],
)
def test_a_swapped_key_is_refused(consortium, forge, text):
    keys = KeyList(offers=consortium.offers() | {"c": forge(consortium)})
    with pytest.raises(Refused, match=f"site 'c' is not valid: .*{text}") as refused:
        consortium.ask("a", keys)
    assert decode(refused.value.notice, KINDS).message.reason == "keys"
    assert isinstance(consortium.ask("a", Weigh(weight=1.0)), KeyOffer)


@pytest.mark.parametrize("listed", ["", "a", "ab", "abd", "abcd"])
def test_a_list_of_other_sites_than_the_studys_is_refused(consortium, listed):
    offers = consortium.offers() | {"d": offer_of(consortium.roster("d"), "d")}
    with pytest.raises(Refused, match=r"study file lists \['a', 'b', 'c'\]"):
        consortium.ask("a", KeyList(offers={name: offers[name] for name in listed}))


def test_a_remembered_key_is_dropped_once_its_kit_is_revoked(consortium):
    consortium.agree()
    consortium.revoked.append(consortium.rosters["c"].certificate)
    consortium.start("a", remember=True)
    assert isinstance(consortium.ask("a", Weigh(weight=1.0)), KeyOffer)


@pytest.mark.slow
@pytest.mark.parametrize("remember", [False, True])
def test_restarts_at_any_moment_change_no_bit(tmp_path, expected, remember):
    for moment in range(0, 27, 2):
        (tmp_path / str(moment)).mkdir()
        consortium, count = Consortium(tmp_path / str(moment)), itertools.count()

        def strike(name, consortium=consortium, count=count, moment=moment):
            if next(count) == moment:
                consortium.start(SITES[moment // 2 % 3], remember=remember)
                if moment % 4 < 2:
                    raise InterruptedError  # the coordinator stops too

        consortium.before = strike
        with contextlib.suppress(InterruptedError):
            consortium.run()
        np.testing.assert_equal(consortium.run(), expected)
        assert_no_mask_covers_two_values(consortium.masked)


def restore_backup(folder, backup):
    shutil.rmtree(folder)
    shutil.copytree(backup, folder)


def lose_the_newer_slot(folder, backup):
    slots = checkpoint.Checkpoint.files(folder)
    max(slots, key=lambda path: checkpoint._read_slot(path)[0]).write_bytes(b"")


def restart(folder, backup):
    for path in checkpoint.Checkpoint.files(folder):
        path.unlink()


@pytest.mark.parametrize("remember", [False, True])
@pytest.mark.parametrize("go_back", [restore_backup, lose_the_newer_slot, restart])
def test_no_mask_covers_two_values_when_a_site_goes_back_in_time(
    consortium, tmp_path, go_back, remember
):
    def before(name):
        if len(consortium.masked) == 3 and name == "a":
            shutil.copytree(tmp_path / "a", tmp_path / "backup")
        if len(consortium.masked) == 12:
            raise InterruptedError

    consortium.before = before
    with pytest.raises(InterruptedError):
        consortium.run()
    go_back(tmp_path / "a", tmp_path / "backup")
    consortium.start("a", remember=remember, rounding=1e-9)
    # The coordinator replays all that it ever sent, with the old keys and with new.
    for data in [data for name, data in consortium.asked if name == "a"]:
        with contextlib.suppress(Refused):
            consortium.send("a", data)
            if isinstance(decode(data, KINDS).message, Weigh):
                consortium.agree()
                consortium.send("a", data)
    sent = [terms[0] for name, _, terms in consortium.masked if name == "a"]
    assert 0 < abs(sent[-1] - sent[3]) < 1e-8  # it did mask a value that moved
    assert_no_mask_covers_two_values(consortium.masked)


def test_the_masking_key_is_never_stored(consortium, tmp_path):
    consortium.run()
    stored = b"".join(p.read_bytes() for p in tmp_path.rglob("*") if p.is_file())
    assert not any(memory["key"] in stored for memory in consortium.memory.values())


def test_a_site_that_keeps_losing_its_key_ends_the_run_by_name(consortium, expected):
    consortium.before = lambda name: name == "b" and consortium.start("b")
    with pytest.raises(RuntimeError, match=r"\['b'\] keep losing their masking keys"):
        consortium.run()
    consortium.before = lambda name: None
    np.testing.assert_equal(consortium.run(), expected)


def test_the_coordinator_takes_no_plain_terms(consortium):
    plain = Site("a").handle(Weigh(weight=1.0))
    consortium.send = lambda name, data: encode(0, digest(data), plain)
    with pytest.raises(ProtocolError, match="of kind 'Terms'"):
        consortium.run()


def test_a_term_too_large_stays_at_the_site(consortium):
    consortium.agree()
    with pytest.raises(Refused, match="same units") as refused:
        consortium.ask("a", Weigh(weight=1e4))
    assert refused.value.final and consortium.guards["a"].step == 0


def test_the_run_pauses_at_the_limit_of_exchanges(consortium, expected):
    consortium.policy = Policy(max_exchanges=6)
    consortium.start("b")
    with pytest.raises(Refused, match=r"more than the 6 exchanges.*max_exchanges"):
        consortium.run()
    assert consortium.guards["b"].step == 6
    consortium.policy = Policy(max_exchanges=7)
    consortium.start("b")
    np.testing.assert_equal(consortium.run(), expected)


def test_the_audit_log_says_what_was_masked(consortium, tmp_path):
    consortium.run()
    log = read_audit(tmp_path / "a")
    assert log.groupby(["kind", "masked"]).size().to_dict() == {
        ("Terms", True): 5,
        ("KeyOffer", False): 2,
        ("Greeting", False): 1,
        ("Goodbye", False): 1,
    }
    n_bytes = log.query("masked")["bytes"].sum()
    summary = summarize_audit(tmp_path / "a")
    assert f"Masked: 5 messages, {n_bytes:,} bytes" in summary
    assert "Terms for Weigh: 5 messages" in summary
    assert "(weighted values)\n    (masked: " in summary
