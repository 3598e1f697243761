"""Work on many things, of which none may stop the work on the others."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from prometheus_client import Counter
from sqlalchemy.exc import InterfaceError, OperationalError

T = TypeVar("T")
PASSED_OVER = Counter("cellward_passed_over", "Vehicles, depots and the like that a job could not work on.")
MOST_TOLD = 1000

log = logging.getLogger(__name__)
_told: set[tuple[str, type]] = set()


@contextmanager
def passed_over_if_bad(name: object) -> Iterator[None]:
    """A database that is away is not this one's fault, and ends the job."""
    try:
        yield
    except (OperationalError, InterfaceError):
        raise
    except Exception as error:
        PASSED_OVER.inc()
        if (key := (str(name), type(error))) not in _told and len(_told) < MOST_TOLD:
            _told.add(key)
            log.exception("A job has failed on %s, and goes on without it.", name)


def in_parts(things: Sequence[T], size: int, work: Callable[[Sequence[T]], object]) -> None:
    """`work` must be all or nothing. A part that fails is halved until the cause stands alone."""
    for part in (things[first : first + size] for first in range(0, len(things), size)):
        if len(part) == 1:
            with passed_over_if_bad(part[0]):
                work(part)
            continue
        try:
            work(part)
        except (OperationalError, InterfaceError):
            raise
        except Exception:
            in_parts(part, (len(part) + 1) // 2, work)
