"""Reports the running agent's state to systemd and to `cellward agent status`, without writing to the flash."""

import logging
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cellward.errors import CellwardError

SOCKET = "status.sock"
LONGEST_ADDRESS = 100
ANSWER_WITHIN_S = 5.0
_PRIORITIES = {logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}

log = logging.getLogger(__name__)


def notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(state.encode(), socket.MSG_DONTWAIT, address.replace("@", "\0", address.startswith("@")))


class JournalFormatter(logging.Formatter):
    """Puts each line's priority in front of it, which is where systemd's journal reads it."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{_PRIORITIES.get(record.levelno, 6)}>" if "JOURNAL_STREAM" in os.environ else ""
        return prefix + super().format(record)


@contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    """The status socket's address. That must be short, so a long path is reached through /proc."""
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        plain = str(state_dir / SOCKET)
        yield plain if len(os.fsencode(plain)) <= LONGEST_ADDRESS else f"/proc/self/fd/{folder}/{SOCKET}"
    finally:
        os.close(folder)


class StatusSocket:
    def __init__(self, state_dir: Path) -> None:
        self._path, self._socket = state_dir / SOCKET, socket.socket(socket.AF_UNIX)
        self._socket.setblocking(False)
        try:
            self._path.unlink(missing_ok=True)
            with _address(state_dir) as address:
                self._socket.bind(address)
            self._socket.listen()
        except OSError as error:
            log.warning("`cellward agent status` will not work: %s", error)

    def answer(self, describe: Callable[[], str]) -> None:
        with suppress(OSError), self._socket.accept()[0] as asker:
            asker.setblocking(False)
            asker.sendall(describe().encode())

    def close(self) -> None:
        self._socket.close()
        with suppress(OSError):
            self._path.unlink()


def ask_status(state_dir: Path) -> str:
    try:
        with socket.socket(socket.AF_UNIX) as agent, _address(state_dir) as address:
            agent.settimeout(ANSWER_WITHIN_S)
            agent.connect(address)
            return agent.makefile().read()
    except PermissionError:
        raise CellwardError(f"{state_dir} may not be read. Run this with sudo.") from None
    except OSError:
        raise CellwardError(
            f"No agent answers in {state_dir}. Start it, and see `journalctl -u cellward-agent`."
        ) from None
