"""Opening a bus with python-can, and making up for what its back ends lack."""

import select
import socket
import time
from pathlib import Path
from typing import Any

import can
from can.interfaces.socketcand.socketcand import SocketCanDaemonBus

from cellward.errors import CellwardError
from cellward_edge.bus.decoder import same_channel
from cellward_edge.bus.recordings import Recording
from cellward_edge.gateway.config import RECORDING, BusSettings

CONNECT_WITHIN_S = 3.0
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3, "TCP_USER_TIMEOUT": 25_000}


class RecordedBus(can.BusABC):
    """Plays a recording in real time, over and over, to try an installation without a vehicle. It cannot send."""

    def __init__(self, path: Path, log_channel: int | str | None) -> None:
        self._path, self._wanted = path, log_channel
        self._frames, self._began = Recording(path).timed(), time.monotonic()
        self._next = next(self._frames, None)
        super().__init__(str(path))

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        if self._next is None:
            self._frames, self._began = Recording(self._path).timed(), time.monotonic()
        elif (wait_s := self._began + self._next[0] - time.monotonic()) > 0:
            time.sleep(min(wait_s, timeout or 0))
            return None, False
        frame, self._next = self._next and self._next[1], next(self._frames, None)
        return frame if frame and (self._wanted is None or same_channel(self._wanted, frame.channel)) else None, False

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        raise can.CanOperationError("a recording takes no frames")


class WatchedSocketcand(SocketCanDaemonBus):
    """A socketcand client with time-outs. python-can's own takes a closed connection for a quiet bus, and spins."""

    @property
    def _connection(self) -> socket.socket:
        connection: socket.socket = vars(self)["_SocketCanDaemonBus__socket"]
        return connection

    def _expect_msg(self, msg: str) -> None:
        self._connection.settimeout(CONNECT_WITHIN_S)
        self._connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name in filter(vars(socket).__contains__, _KEEPALIVE):
            self._connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), _KEEPALIVE[name])
        super()._expect_msg(msg)  # type: ignore[no-untyped-call]

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        frame, filtered = super()._recv_internal(timeout)  # type: ignore[no-untyped-call]
        connection = self._connection
        if not frame and select.select([connection], [], [], 0)[0] and not connection.recv(1, socket.MSG_PEEK):
            raise can.CanOperationError("socketcand has closed the connection")
        return frame, filtered


def _socketcand(settings: BusSettings, options: dict[str, Any]) -> can.BusABC:
    if settings.clock == "system":  # the client would spin for ten seconds on a port that is closed
        socket.create_connection((options["host"], int(options["port"])), CONNECT_WITHIN_S).close()
    return WatchedSocketcand(settings.channel, **options | {"port": int(options["port"])})  # type: ignore[no-untyped-call]


def _cure(settings: BusSettings, error: Exception) -> str:
    if settings.interface == "socketcan":
        return "Plug its adapter in, or correct bus.channel: `ip link` lists the interfaces."
    if isinstance(error, OSError | can.CanInitializationError):
        return "Check that it is plugged in or running, and that the agent's user may use it."
    return "Check [bus] in the configuration."


def open_bus(settings: BusSettings, log_channel: int | str | None = None, **more: Any) -> can.BusABC:
    if settings.interface == RECORDING and settings.file:
        return RecordedBus(settings.file, log_channel)
    options: dict[str, Any] = {"fd": True} if settings.interface == "socketcan" else {}  # it takes classic frames too
    options |= {"bitrate": settings.bitrate} if settings.bitrate else {}
    options |= more | settings.options
    try:
        if settings.interface == "socketcand":
            return _socketcand(settings, options)
        return can.Bus(settings.channel, settings.interface, ignore_config=True, **options)
    except Exception as error:  # a back end raises whatever its driver does
        raise CellwardError(
            f'The CAN bus "{settings.channel}" ({settings.interface}) cannot be opened: {error}. '
            f"{_cure(settings, error)}"
        ) from None
