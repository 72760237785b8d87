"""Python's garbage collector, set for a command that imports and draws a lot."""

import atexit
import gc


def spare_the_collector() -> None:
    """Look for cycles of objects less often, and not at all when the process ends.

    Imports and figures make millions of objects that live on. Searching them again
    and again took a sixth of the demo's time.
    """
    gc.set_threshold(50_000)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
