"""Studies whose sites are on separate machines: kits, serving, joining, auditing."""

from mne_fcncp.study.audit_summary import read_audit, summarize_audit
from mne_fcncp.study.kits.issuing import (
    init_study,
    renew_certificates,
    request_certificate,
    sign_request,
)
from mne_fcncp.study.running import check_site, join, serve

__all__ = [
    "check_site",
    "init_study",
    "join",
    "read_audit",
    "renew_certificates",
    "request_certificate",
    "serve",
    "sign_request",
    "summarize_audit",
]
