"""Studies on a Flower deployment."""

from mne_fcncp.study.flower.preparation import prepare_site, write_app

__all__ = ["prepare_site", "write_app"]
