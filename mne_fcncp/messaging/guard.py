"""The site's side of every transport: bytes in, bytes out.

Nothing leaves a site but through `Guard`, which checks each reply against the
policy, stores the state that produced it, masks it if it is `Terms`, and logs it, in
that order.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from mne_fcncp import __version__
from mne_fcncp.messaging.audit import AUDIT_FILE, AuditLog
from mne_fcncp.messaging.checkpoint import RESTART, Checkpoint
from mne_fcncp.messaging.codec import (
    Envelope,
    decode,
    digest,
    encode,
    nearly_equal,
    pack,
    printable,
    unpack,
)
from mne_fcncp.messaging.control import (
    Dismissal,
    Hello,
    Reason,
    Refusal,
    Rejection,
    Skipped,
    objection,
)
from mne_fcncp.messaging.key_agreement import KeyList, Masker, ShowKey
from mne_fcncp.messaging.masking import MaskedTerms
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import Disclosure, Policy, PolicyError
from mne_fcncp.messaging.protocol import Message, Participant, ProtocolError, State
from mne_fcncp.messaging.sums import Terms, check_bound
from mne_fcncp.messaging.versions import (
    FIRST_VERSION,
    VersionError,
    check_versions,
    release,
)

_NO_PROGRESS: State = {
    "step": 0,
    "request": b"",
    "reply": b"",
    "finished": False,
    "dismissed": False,
    "summed": False,  # whether the reply is `Terms`
    "n_sums": 0,
    "asked": b"",  # a digest of all requests for terms so far
    "skipped": False,  # whether a round was passed over since the reply
    "version": FIRST_VERSION,  # of the mne-fcncp that stored this
}


class Refused(Exception):
    """The site does not answer a request.

    ``notice`` is all that the coordinator may be told, and is already in the audit
    log. ``error`` is for the site's own operator. Unless the refusal is ``final``,
    the participant is unchanged and the guard can answer other requests.
    """

    def __init__(self, notice: bytes, error: Exception, *, final: bool) -> None:
        super().__init__(str(error))
        self.notice = notice
        self.error = error
        self.final = final


class Guard:
    """Answer requests on behalf of a participant, resuming from ``folder``.

    ``study`` is the digest of all that the parties must agree on. ``data`` describes
    the site's data, as the ``identity`` of a `Checkpoint`. A method with sums needs a
    ``masker``. ``title``, the study's name, and ``recipient`` are for the audit log.
    """

    def __init__(
        self,
        name: str,
        participant: Participant,
        message_set: MessageSet,
        folder: Path,
        *,
        study: bytes,
        policy: Policy,
        n_subjects: int,
        data: State,
        masker: Masker | None = None,
        title: str = "",
        recipient: str = "",
    ) -> None:
        policy.check_subjects(n_subjects)
        self._requests: list[type[Message]] = [
            *message_set.requests,
            Dismissal,
            Rejection,
        ]
        if message_set.has_sums:
            if masker is None:
                raise TypeError("A method whose replies include Terms needs a masker.")
            self._masker = masker
            self._requests += [ShowKey, KeyList]
        self.name = name
        self._participant = participant
        self._message_set = message_set
        self._study = study
        self._policy = policy
        self._log = AuditLog(
            folder / AUDIT_FILE, name, title, study, recipient, n_subjects
        )
        identity = {"the site's name": name, "the study": study, **data}
        self._checkpoint = Checkpoint(folder, identity)
        self._progress = _NO_PROGRESS
        # The state before the last reply, if that is of a version too old to count.
        self._before: State | None = None
        if state := self._checkpoint.load():
            self._before = self._state_before(_NO_PROGRESS | state["progress"])
            self._restore(state)

    def _state_before(self, progress: State) -> State | None:
        if release(progress["version"]) >= release(self._message_set.oldest):
            return None
        if progress["step"] == 1:
            fresh = unpack(pack(self._participant.get_state()))
            return {"participant": fresh, "progress": _NO_PROGRESS}
        return None if progress["dismissed"] else self._checkpoint.previous()

    def _restore(self, state: State) -> None:
        self._participant.set_state(state["participant"])
        self._progress = _NO_PROGRESS | state["progress"]

    @property
    def step(self) -> int:
        """The number of requests answered so far."""
        return self._progress["step"]

    @property
    def finished(self) -> bool:
        """Whether the participant has given its last reply."""
        return self._progress["finished"]

    @property
    def dismissed(self) -> bool:
        """Whether the coordinator has confirmed the end of the run."""
        return self._progress["dismissed"]

    def hello(self, instance: str) -> bytes:
        """Return the message that opens a connection."""
        return self._announce(Hello.of(self.name, instance, self._message_set.oldest))

    def check_coordinator(self, version: str) -> None:
        """Raise `Refused` if a coordinator of this version is too old for the study."""
        try:
            check_versions(__version__, version, self._message_set.oldest)
        except VersionError as error:
            notice = self._announce(objection(self.name, error))
            text = f"Site {self.name!r} cannot join: {error}."
            raise Refused(notice, VersionError(text), final=True) from None

    def respond(self, data: bytes) -> bytes | None:
        """Return the reply to the request ``data``, or None once dismissed.

        Raises `Refused` if there is none to give, and `RuntimeError` if the
        coordinator turns the site away.
        """
        try:
            envelope = decode(data, self._requests)
        except ProtocolError as error:
            self._refuse("malformed", _unacceptable(error))
        step, _, request = envelope
        if isinstance(request, Rejection):
            raise RuntimeError(
                f"The coordinator refused site {self.name!r}: "
                f"{printable(request.text, 2000)}"
            )
        if isinstance(request, ShowKey | KeyList):
            return self._offer_key(step, data, request)
        if self._skips(envelope):
            return self._announce(Skipped())
        if self._repeats(step, data):  # the reply was lost, or keys changed
            reply = decode(self._progress["reply"], self._message_set.replies).message
            disclosure = self._permit(request, reply)
            if data != self._progress["request"]:
                self._save(request=data, reply=encode(step, digest(data), reply))
        else:
            self._check_place(envelope)
            if isinstance(request, Dismissal):
                self._accept_dismissal()
                return None
            self._obey(self._policy.check_exchanges, step + 1)
            reply, encoded = self._compute(step, data, request)
            disclosure = self._permit(request, reply)
            self._save(
                step=step + 1,
                skipped=False,
                request=data,
                reply=encoded,
                finished=isinstance(reply, self._message_set.last),
                **self._count_sum(request, reply),
            )
        if not isinstance(reply, Terms):
            self._log.record(step, reply, self._progress["reply"], disclosure)
            return self._progress["reply"]
        sent = self._masker.mask(
            reply, self._progress["n_sums"], self._progress["asked"]
        )
        try:
            encoded = encode(step, digest(data), sent)
        except ProtocolError as error:  # it is too long
            self._refuse("failed", error)
        if isinstance(sent, MaskedTerms):
            self._log.record(step, reply, encoded, disclosure, masked_for=request)
        else:
            self._log.record(step, sent, encoded)
        return encoded

    def _skips(self, envelope: Envelope) -> bool:
        """Tell whether to pass over this round, since a too old version answered it.

        That reply will not do, and a round has only one. So the site goes back to its
        state before the round, which is that of sites that the request never reached.
        """
        if envelope.step != self.step - 1:
            return False
        if self._before and envelope.follows == self._expected(
            self._before["progress"]
        ):
            self._restore(self._before)
            self._save(step=envelope.step + 1, skipped=True)
        return self._progress["skipped"]

    def _repeats(self, step: int, data: bytes) -> bool:
        """Tell whether ``data`` is the last request, perhaps computed anew.

        A request for terms must not differ in any bit, as the masks depend on it.
        """
        if step != self.step - 1:
            return False
        last = self._progress["request"]
        if data == last or self._progress["summed"]:
            return data == last
        return nearly_equal(unpack(last), unpack(data))

    def _expected(self, progress: State) -> bytes:
        """Return what the request after ``progress`` has to follow."""
        last = progress["request" if progress.get("summed") else "reply"]
        return digest(last) if last else self._study

    def _offer_key(self, step: int, data: bytes, request: Message) -> bytes:
        if isinstance(request, KeyList):
            try:
                self._masker.agree(request)
            except ProtocolError as error:
                self._refuse("keys", _unacceptable(error))
        offer = self._masker.offer()
        encoded = encode(step, digest(data), offer)
        self._log.record(self.step, offer, encoded)
        return encoded

    def _count_sum(self, request: Message, reply: Message) -> State:
        if not isinstance(reply, Terms):
            return {"summed": False}
        # A request may change the site, so one that differed spoils all later totals.
        asked = digest(pack([self._progress["asked"], type(request).__name__, request]))
        return {"summed": True, "n_sums": self._progress["n_sums"] + 1, "asked": asked}

    def _check_place(self, envelope: Envelope) -> None:
        expected = self._expected(self._progress)
        if envelope.step < self.step:
            text = (
                f"The coordinator asks for round {envelope.step}, which site "
                f"{self.name!r} has answered before: the request is replayed, or the "
                f"coordinator began another run. {RESTART}"
            )
            self._refuse("replayed", ProtocolError(text))
        if envelope.step == 0 and envelope.follows != expected:
            text = (
                f"Site {self.name!r} and the coordinator have different study files. "
                "Copy the coordinator's study.toml into the site's kit."
            )
            self._refuse("history", ProtocolError(text))
        if envelope.step > self.step or envelope.follows != expected:
            text = (
                f"The coordinator is at round {envelope.step} of a run that the "
                f"checkpoint of site {self.name!r} (round {self.step}) does not match. "
                f"Use the output folder with which the site began. {RESTART}"
            )
            self._refuse("history", ProtocolError(text))

    def _accept_dismissal(self) -> None:
        if not self.finished:
            self._refuse("malformed", _unacceptable("it ends a run that is not over"))
        self._save(dismissed=True)

    def _compute(
        self, step: int, data: bytes, request: Message
    ) -> tuple[Message, bytes]:
        reply = None
        try:
            reply = self._participant.handle(request)
            if type(reply) not in self._message_set.replies:
                raise TypeError(f"{type(reply).__name__} is not a declared reply.")
            if isinstance(reply, Terms):
                for name, values in reply.bounded.items():
                    check_bound(name, values)
            return reply, encode(step, digest(data), reply)
        except Exception as error:
            if reply is None and isinstance(error, ProtocolError):
                self._refuse("malformed", _unacceptable(error))
            self._refuse("failed", error)

    def _permit(self, request: Message, reply: Message) -> Disclosure:
        disclosure = self._message_set.disclose(request, reply)
        self._obey(self._policy.check, disclosure)
        if disclosure.sites is not None:
            try:
                self._masker.check_sites(disclosure.sites)
            except ProtocolError as error:
                self._refuse("policy", _unacceptable(error))
        return disclosure

    def _obey(self, rule: Callable[[Any], None], asked: object) -> None:
        try:
            rule(asked)
        except PolicyError as error:
            self._refuse("policy", error)

    def _save(self, **changes: Any) -> None:
        progress = self._progress | changes | {"version": __version__}
        state = {"participant": self._participant.get_state(), "progress": progress}
        self._checkpoint.save(state)
        self._progress, self._before = progress, None

    def _announce(self, message: Message) -> bytes:
        data = encode(self.step, self._study, message)
        self._log.record(self.step, message, data)
        return data

    def _refuse(self, reason: Reason, error: Exception) -> NoReturn:
        notice = self._announce(Refusal(reason=reason))
        raise Refused(notice, error, final=reason in ("policy", "failed"))


def _unacceptable(cause: object) -> ProtocolError:
    return ProtocolError(f"Refused a request from the coordinator: {cause}")
