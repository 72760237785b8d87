"""An event loop in a thread of its own.

The caller's thread computes, and may already run a loop, as in a notebook.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

# Seconds. On Windows, Ctrl-C does not end a wait, so no wait is longer than this.
POLL = 0.2


class BackgroundLoop:
    """Keep connections alive, whatever the calling thread is doing."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_forever, name="mne-fcncp network", daemon=True
        )
        self._thread.start()

    def wait(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Run ``coroutine`` in the loop, and return its result."""
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            while not future.done():
                with contextlib.suppress(TimeoutError):
                    future.exception(POLL)
            return future.result(0)
        finally:
            future.cancel()

    def call(self, function: Callable[..., object], *arguments: object) -> None:
        """Call ``function`` in the loop, without waiting."""
        self._loop.call_soon_threadsafe(function, *arguments)

    def close(self) -> None:
        """Cancel what still runs, and end the thread."""
        self.wait(_cancel_others())
        self.call(self._loop.stop)
        self._thread.join()
        self._loop.close()


async def _cancel_others() -> None:
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    await asyncio.sleep(0)  # aborted transports close their sockets a turn later
