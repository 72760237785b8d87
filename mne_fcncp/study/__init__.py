"""Studies whose sites are on separate machines: kits, serving, joining, auditing."""

from mne_fcncp.study.audit_summary import read_audit, summarize_audit
from mne_fcncp.study.kits.changes import (
    add_site,
    amend_study,
    revoke_kit,
    withdraw_site,
)
from mne_fcncp.study.kits.consent import give_consent, review_consent, withdraw_consent
from mne_fcncp.study.kits.issuing import (
    init_study,
    renew_certificates,
    request_certificate,
    sign_request,
)
from mne_fcncp.study.kits.updates import accept_update, review_update
from mne_fcncp.study.running import check_site, join, serve

__all__ = [
    "accept_update",
    "add_site",
    "amend_study",
    "check_site",
    "give_consent",
    "init_study",
    "join",
    "read_audit",
    "renew_certificates",
    "request_certificate",
    "review_consent",
    "review_update",
    "revoke_kit",
    "serve",
    "sign_request",
    "summarize_audit",
    "withdraw_consent",
    "withdraw_site",
]
