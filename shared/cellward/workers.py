"""Worker processes that Ctrl-C ends cleanly."""

import multiprocessing
import os
import signal
from multiprocessing.pool import Pool

MOST_WORKERS = 8


def _leave_interrupts_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def workers(most: int = MOST_WORKERS, spare_cores: int = 0) -> Pool:
    """A pool of up to `most` processes that leaves `spare_cores` free. Leaving its `with` block terminates them."""
    return multiprocessing.get_context("spawn").Pool(
        max(1, min(most, (os.cpu_count() or 1) - spare_cores)), _leave_interrupts_to_the_parent
    )
