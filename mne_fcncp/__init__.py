"""Shared and private oscillatory responses across labs, without pooling recordings."""

import lazy_loader

__version__ = "0.3.0"

# Names load on first use, as in MNE: a coordinator or `--help` needs few of them.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
