"""Shared and private oscillatory responses across labs, without pooling recordings."""

__version__ = "0.1.0"
