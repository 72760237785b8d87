"""The mne-fcncp command."""
