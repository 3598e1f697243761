"""Keeping a job's failure on one vehicle or depot from stopping its work on the others."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from prometheus_client import Counter
from sqlalchemy.exc import InterfaceError, OperationalError

T = TypeVar("T")
PASSED_OVER = Counter("cellward_passed_over", "Vehicles, depots and the like that a job could not work on.")
MAX_LOGGED = 1000  # distinct failures; later ones are only counted

log = logging.getLogger(__name__)
_logged: set[tuple[str, type]] = set()


@contextmanager
def passed_over_if_bad(name: object) -> Iterator[None]:
    """Swallow an exception from the work on `name`, count it, and log it the first time.

    An unreachable database is no fault of that one item, so it still ends the job.
    """
    try:
        yield
    except (OperationalError, InterfaceError):
        raise
    except Exception as error:
        PASSED_OVER.inc()
        if (key := (str(name), type(error))) not in _logged and len(_logged) < MAX_LOGGED:
            _logged.add(key)
            log.exception("A job has failed on %s, and goes on without it.", name)


def in_batches(items: Sequence[T], size: int, work: Callable[[Sequence[T]], object]) -> None:
    """Call `work` on batches of the items, halving a batch that fails until the bad item is alone and can be skipped.

    `work` must change nothing if it fails.
    """
    for batch in (items[first : first + size] for first in range(0, len(items), size)):
        if len(batch) == 1:
            with passed_over_if_bad(batch[0]):
                work(batch)
            continue
        try:
            work(batch)
        except (OperationalError, InterfaceError):
            raise
        except Exception:
            in_batches(batch, (len(batch) + 1) // 2, work)
