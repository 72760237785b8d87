"""The names that users' Flower apps hold. They are fixed."""

from mne_fcncp.study.flower.apps import client, server

__all__ = ["client", "server"]
