"""Simulators and loaders."""
