"""Kits that release 7ab30f7 made keep working, and can be revoked and amended.

A stored kit would publish a private key, and expire. So this file makes one as that
release did, without the package's help. Never adapt it to a later release.
"""

import shutil
import tomllib
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID as Usage

from mne_fcncp.study import (
    accept_update,
    add_site,
    check_site,
    give_consent,
    revoke_kit,
)

PEM = serialization.Encoding.PEM
STUDY = """\
name = "old"
sites = ["oslo", "turku"]
measure = { freqs = [8, 10, 12], n_cycles = 3, times = [0, 0.1, 0.2, 0.3] }
model = { n_components = 2 }
"""
POLICY = 'version = 1\nmodes = ["frequency", "time"]\nmin_subjects = 3\nallow = []\n'


def certify(name, key, signer, alternative=None, usage=None):
    def subject(common):
        return x509.Name.from_rfc4514_string(f"CN={common},O=mne-fcncp")

    now, root = datetime.now(UTC), key is signer
    may = x509.KeyUsage(not root, *[False] * 4, root, root, False, False)
    public = key.public_key()
    builder = (
        x509.CertificateBuilder(subject("authority"), subject(name), public)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(1))
        .not_valid_after(now + timedelta(3653 if root else 365))
        .add_extension(x509.BasicConstraints(root, 0 if root else None), True)
        .add_extension(may, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), False)
    )
    if not root:
        for extension in (
            x509.SubjectAlternativeName([alternative]),
            x509.ExtendedKeyUsage([usage]),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()),
        ):
            builder = builder.add_extension(extension, False)
    return builder.sign(signer, hashes.SHA256()).public_bytes(PEM).decode()


@pytest.fixture
def kits(tmp_path):
    names = ("authority", "coordinator", "oslo", "turku")
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in names}
    signer = keys["authority"]
    root = certify("authority", signer, signer)
    plain = PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    for name, key in keys.items():
        files = {"authority.pem": root, "key.pem": key.private_bytes(*plain).decode()}
        files["kit.toml"] = f'version = 1\nrole = "{name}"\n'
        if name == "coordinator":
            claim = x509.IPAddress(ip_address("127.0.0.1")), Usage.SERVER_AUTH
        elif name != "authority":
            uri = x509.UniformResourceIdentifier(f"urn:mne-fcncp:site:{name}")
            claim = uri, Usage.CLIENT_AUTH
            files["kit.toml"] = f'version = 1\nrole = "site"\nsite = "{name}"\n'
            files["policy.toml"] = POLICY
        if name != "authority":
            files["certificate.pem"] = certify(name, key, signer, *claim)
            files["study.toml"] = STUDY
        (tmp_path / "kits" / name).mkdir(parents=True)
        for file, text in files.items():
            (tmp_path / "kits" / name / file).touch(0o600)
            (tmp_path / "kits" / name / file).write_text(text)
    return tmp_path / "kits"


def test_old_kits_take_part_and_follow_changes(tmp_path, kits, make_epochs):
    subjects = [make_epochs(seed) for seed in range(3)]
    assert "'oslo' can join" in check_site(kits / "oslo", subjects)
    lost = shutil.copytree(kits / "turku", tmp_path / "lost")
    add_site(kits, "bergen")
    update = revoke_kit(kits, "turku")
    assert '"bergen"' in accept_update(kits / "oslo", update).read_text()
    with pytest.raises(ValueError, match="has revoked this kit"):
        accept_update(lost, update)
    for site in ("oslo", "turku", "bergen"):
        assert f"{site!r} can join" in check_site(kits / site, subjects)


def test_an_old_kit_records_a_consent(kits):
    give_consent(kits / "oslo", summaries=True)
    text = (kits / "oslo/policy.toml").read_text()
    assert text.startswith(POLICY.partition("allow =")[0])
    assert tomllib.loads(text) == tomllib.loads(POLICY) | {"allow": ["summaries"]}
