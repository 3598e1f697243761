"""Work on many things, of which none may stop the work on the others."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from prometheus_client import Counter
from sqlalchemy.exc import InterfaceError, OperationalError

T = TypeVar("T")
PASSED_OVER = Counter("cellward_passed_over", "Vehicles, depots and the like that a job could not work on.")
MAX_LOGGED = 1000

log = logging.getLogger(__name__)
_logged: set[tuple[str, type]] = set()


@contextmanager
def passed_over_if_bad(name: object) -> Iterator[None]:
    """A database that is away is not this one's fault, and ends the job."""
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
    """`work` must be all or nothing. A part that fails is halved until the cause stands alone."""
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
