"""``python -m mne_fcncp``: the mne-fcncp command."""

from mne_fcncp.cli import main

if __name__ == "__main__":
    main()
