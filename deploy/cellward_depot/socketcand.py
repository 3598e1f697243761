"""A socketcand server, through which an agent in another process reaches a simulated vehicle's CAN bus."""

import re
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress

import can

from cellward.bus import BENCH_CLOCK_ID, BENCH_ECHO_ID
from cellward_sim.vehicle import Vehicle

_PACKET = re.compile(rb"<([^>]*)>")


class Relay:
    """The server's side of socketcand's raw mode, for one client."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection, self._packets = connection, self._read(connection)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(b"< hi >")
        for _ in ("open", "rawmode"):
            next(self._packets, None)
            connection.sendall(b"< ok >")
        next(self._packets, None)  # the agent speaks first: python-can fails if a frame arrives with the last "ok"

    @staticmethod
    def _read(connection: socket.socket) -> Iterator[list[bytes]]:
        pending = b""
        while chunk := connection.recv(4096):
            whole, end, pending = (pending + chunk).rpartition(b">")
            yield from (packet.split() for packet in _PACKET.findall(whole + end))

    def tick(self, frames: list[can.Message], now: float) -> list[can.Message] | None:
        """Send a step's frames and the simulated time. Return the agent's frames, or None if it has disconnected."""
        clock = can.Message(arbitration_id=BENCH_CLOCK_ID, data=struct.pack("<d", now), is_extended_id=False)
        packets = (
            f"< frame {one.arbitration_id:0{8 if one.is_extended_id else 3}X} {now:.6f} {one.data.hex().upper()} >"
            for one in (*frames, clock)
        )
        self._connection.sendall("".join(packets).encode())
        answer: list[can.Message] = []
        for _, frame_id, _, *data in self._packets:
            if int(frame_id, 16) == BENCH_ECHO_ID:
                return answer
            answer.append(
                can.Message(
                    arbitration_id=int(frame_id, 16),
                    data=[int(byte, 16) for byte in data],
                    is_extended_id=False,
                )
            )
        return None


def parked(vehicle: Vehicle, listener: socket.socket, now: float, step_s: Callable[[float], float]) -> Iterator[float]:
    """Step the vehicle with whichever agent connects, and yield the time after each step of `step_s(now)`."""
    commands: list[can.Message] | None = None
    while True:
        with listener.accept()[0] as connection, suppress(ConnectionError):
            relay, vehicle.idle_s = Relay(connection), 0.0  # a new connection wakes the vehicle
            while True:
                now += (dt_s := step_s(now))
                if (commands := relay.tick(vehicle.step(dt_s, commands or []), now)) is None:
                    break
                yield now
