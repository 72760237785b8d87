"""Python, set up for a command that imports a lot, draws to files and ends."""

import atexit
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def lean_interpreter() -> Iterator[None]:
    """Leave out work that no command needs, within a ``with`` block."""
    os.environ.setdefault("MPLBACKEND", "agg")  # loads no window system
    with ExitStack() as undo:
        # Imports and figures make millions of objects that live on. Searching them for
        # cycles again and again, and once more at exit, takes seconds.
        undo.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(50_000)
        atexit.unregister(gc.freeze)
        atexit.register(gc.freeze)
        # Where Dask is installed, xarray imports it only to rule out Dask arrays.
        if "dask" not in sys.modules and "xarray" not in sys.modules:
            sys.modules["dask"] = None  # type: ignore[assignment]
            undo.callback(sys.modules.pop, "dask")
        yield
