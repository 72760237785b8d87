"""How sites come to share the secrets of their masks, through the coordinator.

A mask must never cover two different values. No file can promise that, since a file
can be put back to an earlier state. So a site's masking key is never stored: it lives
in memory, beside the record of its last use. A site that lost its memory makes a new
key, and all sites agree anew.
"""

from collections.abc import Collection, Container, MutableMapping
from dataclasses import dataclass
from typing import Annotated, Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import (
    X25519PrivateKey,
    X25519PublicKey,
)
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from pydantic import Field

from mne_fcncp.messaging.certificates import Key, check_certificate, site_of, to_pem
from mne_fcncp.messaging.codec import digest, pack, printable, unpack
from mne_fcncp.messaging.masking import MaskedTerms, mask
from mne_fcncp.messaging.protocol import Message, ProtocolError
from mne_fcncp.messaging.signatures import is_signed, sign
from mne_fcncp.messaging.sums import Terms

_PURPOSE = "mne-fcncp masking key"

# Whatever outlives a message and not the site's machine, with bytes as its values.
Memory = MutableMapping[str, Any]


class ShowKey(Message):
    """Request: send your masking key, since another site has a new one."""


class KeyOffer(Message):
    """Reply to `ShowKey` and `KeyList`, and in place of terms that cannot be masked."""

    meaning = "the public half of a masking key, and the site's certificate; no data"

    key: Annotated[bytes, Field(min_length=32, max_length=32)]
    certificate: Annotated[bytes, Field(max_length=8192)]
    signature: Annotated[bytes, Field(max_length=256)]


class KeyList(Message):
    """Request: mask with these keys, one for each site of the study."""

    offers: dict[str, KeyOffer]


@dataclass(frozen=True)
class Roster:
    """What a site knows of its peers without the coordinator's word, and its own key.

    ``sites`` are all of the study's, this one included.
    """

    sites: Collection[str]
    authority: x509.Certificate
    certificate: x509.Certificate
    key: Key
    revoked: Container[x509.Certificate] = ()


class Masker:
    """The masks of ``site`` in the study whose digest is ``study``.

    Give ``memory`` if the process ends between messages. It must never be put on disk.
    """

    def __init__(
        self, site: str, study: bytes, roster: Roster, memory: Memory | None = None
    ) -> None:
        if len(roster.sites) < 2:
            raise ValueError("A total over one site hides nothing. List two or more.")
        self._site, self._study, self._roster = site, study, roster
        self._memory: Memory = {} if memory is None else memory
        self._agreed: tuple[bytes, list[tuple[int, bytes]]] | None = None

    def offer(self) -> KeyOffer:
        """Return the site's public masking key, signed with the key of its kit."""
        key = self._key().public_key().public_bytes_raw()
        return KeyOffer(
            key=key,
            certificate=to_pem(self._roster.certificate),
            signature=sign(self._roster.key, _PURPOSE, self._claim(self._site, key)),
        )

    def check_sites(self, named: Collection[str]) -> None:
        """Raise `ProtocolError` unless a request has ``named`` the study's sites."""
        if sorted(named) != (due := sorted(self._roster.sites)):
            raise ProtocolError(
                f"it names the sites {printable(str(sorted(named)))}, and the study "
                f"file lists {due}"
            )

    def agree(self, keys: KeyList) -> None:
        """Mask with ``keys`` from now on, or raise `ProtocolError`.

        A list that was made before this site's key is passed over.
        """
        self.check_sites(keys.offers)
        own = self._key()
        if keys.offers[self._site].key != own.public_key().public_bytes_raw():
            return
        public = {s: self._verify(s, keys.offers[s]) for s in sorted(keys.offers)}
        name = digest(pack([self._study, public]))
        del public[self._site]
        secrets = []
        for peer, key in public.items():
            try:
                shared = own.exchange(X25519PublicKey.from_public_bytes(key))
            except ValueError:
                raise ProtocolError(f"the key of site {peer!r} is no secret") from None
            pair = HKDF(hashes.SHA256(), 32, name, pack(sorted([self._site, peer])))
            secrets.append((1 if self._site < peer else -1, pair.derive(shared)))
        self._agreed, self._memory["list"] = (name, secrets), pack(keys)

    def mask(self, terms: Terms, number: int, asked: bytes) -> MaskedTerms | KeyOffer:
        """Return the run's ``number``-th terms masked, or a key if none is agreed.

        ``asked`` is a digest of what the site was asked, for these terms and before.
        """
        use: list = [number, digest(pack([asked, terms]))]
        last = unpack(self._memory["use"]) if "use" in self._memory else use
        if number <= last[0] and use != last:  # the site's folder went back in time
            self._memory.clear()
            self._agreed = None
        if self._agreed is None and "list" in self._memory:
            self._recall()
        if self._agreed is None:
            return self.offer()
        self._memory["use"] = pack(use)
        return mask(terms, *self._agreed, pack([number, asked]))

    def _recall(self) -> None:
        try:
            self.agree(KeyList.model_validate(unpack(self._memory["list"])))
        except ProtocolError:  # a peer's certificate has expired or been revoked
            del self._memory["list"]

    def _key(self) -> X25519PrivateKey:
        if "key" not in self._memory:
            self._memory["key"] = X25519PrivateKey.generate().private_bytes_raw()
        return X25519PrivateKey.from_private_bytes(self._memory["key"])

    def _claim(self, site: str, key: bytes) -> bytes:
        return pack([self._study, site, key])

    def _verify(self, site: str, offer: KeyOffer) -> bytes:
        roster = self._roster
        try:
            certificate = check_certificate(
                offer.certificate, roster.authority, roster.revoked
            )
            if site_of(certificate) != site:
                raise ProtocolError("the certificate is another party's")
            claim = self._claim(site, offer.key)
            if not is_signed(certificate, offer.signature, _PURPOSE, claim):
                raise ProtocolError("the site did not sign it for this study")
        except ProtocolError as error:
            raise ProtocolError(
                f"the key of site {site!r} is not valid: {error}"
            ) from None
        return offer.key
