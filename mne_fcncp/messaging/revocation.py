"""What a study's authority signs besides certificates, and the list of revoked keys.

Keys are revoked, and not certificates as in an X.509 list: renewal gives one key
many certificates, and a lost kit may hold any of them.
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cryptography import x509
from mne.utils import logger

from mne_fcncp.messaging.certificates import Authority, key_fingerprint
from mne_fcncp.messaging.signatures import is_signed, sign
from mne_fcncp.storage import publish

NOTICE_VERSION = 1
MAX_NOTICE_BYTES = 2**23

_KIND = "revoked keys"
_PURPOSE = "mne-fcncp notice"


def sign_notice(authority: Authority, kind: str, content: Any) -> bytes:
    """Return ``content`` as signed JSON. It is ASCII, which any editor keeps."""
    notice = {"version": NOTICE_VERSION, "kind": kind, "content": content}
    signature = sign(authority.key, _PURPOSE, _canonical(notice))
    return json.dumps(notice | {"signature": signature.hex()}, indent=1).encode()


def open_notice(data: bytes, kind: str, authority: x509.Certificate) -> Any:
    """Return what `sign_notice` was given, or raise `ValueError` saying what it is."""
    try:
        notice = json.loads(data if len(data) <= MAX_NOTICE_BYTES else b"")
        if (version := int(notice["version"])) == NOTICE_VERSION:
            signature = bytes.fromhex(notice.pop("signature"))
            genuine = is_signed(authority, signature, _PURPOSE, _canonical(notice))
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
        raise ValueError("is incomplete, or was not written by mne-fcncp") from None
    if version != NOTICE_VERSION:
        raise ValueError(f"has format version {version}, and needs a newer mne-fcncp")
    if not genuine:
        raise ValueError("was altered, or is from another study's organiser")
    if notice["kind"] != kind:
        raise ValueError(f"holds {notice['kind']}, and not {kind}")
    return notice["content"]


def read_notice(path: Path) -> bytes:
    """Return a file for `open_notice`, without reading far past the limit."""
    with path.open("rb") as file:
        return file.read(MAX_NOTICE_BYTES + 1)


class RevokedKeys:
    """The list in ``path``, which need not exist. Ask ``certificate in revoked``.

    The file is read again when it changes, so a running party follows it. The list
    only grows: an older one, whoever offers it, brings no key back. A damaged file
    is an error, unless the caller is ``mending`` it with a list to `learn`.
    """

    def __init__(
        self, path: Path, authority: x509.Certificate, *, mending: bool = False
    ) -> None:
        self.signed = b""  # the list as it is handed on
        self._path, self._authority = path, authority
        self._keys: frozenset[str] = frozenset()
        self._stamp: tuple[int, ...] = ()
        try:
            self._read()
        except ValueError:
            if not mending:
                raise

    def __contains__(self, certificate: Any) -> bool:
        return key_fingerprint(certificate.public_key()) in self.fingerprints()

    def fingerprints(self) -> frozenset[str]:
        """Return the `key_fingerprint` of every revoked key."""
        try:
            self._read()
        except (ValueError, OSError) as error:  # perhaps it is being copied
            logger.warning(f"{error} Until then, the list before it counts.")
        return self._keys

    def learn(self, signed: bytes) -> bool:
        """Store a signed list if it is longer, and return whether it was."""
        if signed == self.signed or not self._adopt(signed):
            return False
        publish(self._path, self.signed)
        return True

    def learn_from_coordinator(self, signed: bytes) -> None:
        """Do as `learn`, but let no fault stop the site."""
        try:
            if signed and self.learn(signed):
                logger.info("The study's organiser has revoked a kit.")
        except (ValueError, OSError) as error:
            logger.warning(f"Could not keep the list of revoked keys: {error}")

    def extended(self, keys: Iterable[str], authority: Authority) -> bytes:
        """Return a signed list that also has the fingerprints ``keys``."""
        return sign_notice(authority, _KIND, sorted(self.fingerprints().union(keys)))

    def listed_in(self, signed: bytes) -> frozenset[str]:
        """Return the fingerprints in a signed list, which may be empty."""
        return frozenset(open_notice(signed, _KIND, self._authority) if signed else ())

    def _read(self) -> None:
        try:
            status = self._path.stat()
        except FileNotFoundError:
            return
        stamp = status.st_ino, status.st_size, status.st_mtime_ns
        if stamp != self._stamp:
            try:
                self._adopt(read_notice(self._path))
            except ValueError as error:
                raise ValueError(f"{self._path} {error}. Copy it again.") from None
            finally:
                self._stamp = stamp

    def _adopt(self, signed: bytes) -> bool:
        keys = frozenset(open_notice(signed, _KIND, self._authority))
        if len(keys) <= len(self._keys):
            return False
        self._keys, self.signed = keys, json.dumps(json.loads(signed)).encode()
        return True


def _canonical(notice: dict[str, Any]) -> bytes:
    return json.dumps(notice, sort_keys=True).encode()
