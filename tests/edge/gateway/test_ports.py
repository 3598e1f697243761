"""Whatever an adapter or a bus does, the agent goes on, and a dead bus is never taken for a sleeping one."""

import errno
import os
import pty
import socket
import subprocess
from contextlib import closing
from threading import Event, Thread

import can
import pytest

from cellward import CellwardError
from cellward_edge.gateway.backends import open_bus
from cellward_edge.gateway.config import BusSettings
from cellward_edge.gateway.ports import Port
from tests.services import ROOT, eventually

FRAME = can.Message(arbitration_id=1)


class Scripted(can.BusABC):
    """Gives or raises what is put into `coming`."""

    def __init__(self, coming, refusal=None):
        super().__init__("scripted")
        self.coming, self.refusal = coming, refusal

    def recv(self, timeout=None):
        if isinstance(found := self.coming.pop(0) if self.coming else None, Exception):
            raise found
        return found

    def send(self, msg, timeout=None):
        raise self.refusal


def lived(port, seconds):
    """Its fault after so many ticks."""
    for _ in range(seconds):
        port.receive(0)
        port.tend(1)
    return port.fault


def error_frame(kind):
    return can.Message(is_error_frame=True, arbitration_id=kind)


def test_an_adapter_that_is_absent_at_the_start_is_taken_when_it_comes(caplog):
    plugged = Event()

    def opener():
        return Scripted([]) if plugged.is_set() else open_bus(BusSettings(channel="absent0"))

    with closing(Port("main", opener)) as port:
        assert "Plug its adapter in" in lived(port, 30)
        plugged.set()
        eventually(lambda: lived(port, 1) is None)
    assert caplog.text.count("has failed") == 1


@pytest.mark.parametrize("errors", [[0x40], [4, 4, 4]])
def test_a_dead_bus_stays_a_fault_until_a_frame_is_heard(errors):
    coming = list(map(error_frame, errors))
    with closing(Port("main", lambda: Scripted(coming))) as port:
        assert "bit rate" in lived(port, 100)
        eventually(lambda: lived(port, 1) and port.bus)
        coming.append(FRAME)
        assert lived(port, 1) is None


@pytest.mark.parametrize("errors", [[4], [0x20] * 9])
def test_the_errors_of_a_bus_that_falls_asleep_are_no_fault(errors):
    with closing(Port("main", lambda: Scripted(list(map(error_frame, errors))))) as port:
        assert [lived(port, 1) for _ in range(10)] == [None] * 10


@pytest.mark.parametrize(
    ("refusal", "stays_open"),
    [(can.CanOperationError("No buffer space", errno.ENOBUFS), True), (RuntimeError("the driver broke"), False)],
)
def test_a_full_queue_costs_only_its_frames_and_any_other_refusal_opens_the_port_again(refusal, stays_open):
    with closing(Port("main", lambda: Scripted([], refusal))) as port:
        for _ in range(200):
            port.send(can.Message())
        assert (port.bus is not None, port.fault is None) == (stays_open, stays_open)


def test_a_back_end_that_only_raises_is_closed_and_one_that_hangs_holds_nothing_up():
    released, buses = Event(), [Scripted([KeyError("?")] * 99)]
    with closing(Port("main", lambda: buses.pop() if buses else released.wait() and Scripted([FRAME]))) as port:
        assert (lived(port, 30), port.bus) == ("'?'", None)
        released.set()
        eventually(lambda: lived(port, 1) is None)


def test_a_torn_slcan_line_costs_one_frame():
    adapter, device = pty.openpty()
    settings = BusSettings(interface="slcan", channel=os.ttyname(device), options={"sleep_after_open": 0})
    with closing(Port("main", lambda: open_bus(settings))) as port:
        os.write(adapter, b"t12\rT1\rt1232AABB\r")
        assert (eventually(lambda: port.receive(0.1)).data, port.fault) == (b"\xaa\xbb", None)
    os.close(adapter), os.close(device)


def test_a_closed_socketcand_connection_is_noticed_and_opened_again():
    listener, hang_up = socket.create_server(("127.0.0.1", 0)), Event()

    def serve():
        for _ in range(4):  # each opening is tried first
            with listener.accept()[0] as client:
                client.sendall(b"< hi >")
                if client.recv(99):
                    client.sendall(b"< ok >"), client.recv(99), client.sendall(b"< ok >")
                    client.recv(99), client.sendall(b"< frame 123 1.0 AA >")
                    hang_up.wait()

    def hears(port):
        lived(port, 1), port.send(can.Message())
        return port.receive(0.1)

    def serve_on():
        try:
            serve()
        except ConnectionError:  # a try that hung up at once
            serve_on()
        except OSError:  # the listener is closed
            return

    Thread(target=serve_on, daemon=True).start()
    settings = BusSettings(interface="socketcand", options={"host": "127.0.0.1", "port": listener.getsockname()[1]})
    with closing(Port("main", lambda: open_bus(settings))) as port:
        first = eventually(lambda: hears(port) and port.bus)
        hang_up.set()
        eventually(lambda: port.receive(0.1) or port.fault)
        assert "closed the connection" in port.fault
        assert eventually(lambda: (lived(port, 1), port.bus)[1]) is not first
    listener.shutdown(socket.SHUT_RDWR), listener.close()
    with pytest.raises(CellwardError, match="refused"):
        open_bus(settings)


UP = "2: can0: <NOARP,UP,LOWER_UP> mtu 16 state UP \\ link/can \\ can {} restart-ms 0 \\ bitrate {} sample-point 0.875"
SET_UP = ["down", "type can bitrate 250000 listen-only on", "type can restart-ms 1000", "up"]


@pytest.mark.parametrize(
    ("wanted", "shown", "done"),
    [
        ("250000 on", UP.format("<LISTEN-ONLY> state ERROR-ACTIVE", 250000), []),
        ("250000 on", UP.format("<LISTEN-ONLY> state ERROR-ACTIVE", 249999), []),
        ("250000 on", UP.format("<LISTEN-ONLY> state ERROR-ACTIVE", 245000), SET_UP),
        ("250000 on", UP.format("state ERROR-ACTIVE", 250000), SET_UP),
        ("250000 on", UP.format("<LISTEN-ONLY> state BUS-OFF", 250000), SET_UP),
        ("250000 on", UP.format("<LISTEN-ONLY> state ERROR-ACTIVE", 500000), SET_UP),
        ("250000 on", "2: can0: <NOARP,ECHO> mtu 16 state DOWN \\ link/can \\ can state STOPPED restart-ms 0", SET_UP),
        ("250000 on", "2: can0: <NOARP> mtu 72 state DOWN \\ link/can \\ vcan numtxqueues 1", ["down", "up"]),
        ("- on", UP.format("state ERROR-ACTIVE", 500000), []),
        ("125000 on", "2: can0: <NOARP> state DOWN \\ can state STOPPED", ["down", SET_UP[1].replace("250", "125")]),
    ],
)
def test_the_package_sets_an_interface_up_as_configured_or_leaves_it_down(tmp_path, wanted, shown, done):
    ip = f'cd {tmp_path}; case "$*" in *show*) cat shown;; *) shift 4; echo "$*" >>done; [ "$4" != 125000 ];; esac'
    (tmp_path / "shown").write_text(shown), (tmp_path / "done").touch()
    for name, script in {"ip": ip, "cellward": f"echo can0 {wanted}", "sleep": "false"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n"), (tmp_path / name).chmod(0o755)
    subprocess.run([ROOT / "deploy/debian/can-links"], env={"PATH": f"{tmp_path}:{os.defpath}"}, check=True)
    assert (tmp_path / "done").read_text().splitlines() == done


@pytest.mark.parametrize(("more", "listens"), [("", "on"), ("transmit = true", "off")])
def test_a_gateway_that_may_not_transmit_does_not_even_acknowledge(cellward, tmp_path, more, listens):
    (tmp_path / "a.toml").write_text(f'vehicle = "a"\nprofile = "v"\nstate_dir = "s"\n{more}\n[bus]\nbitrate = 250000')
    assert cellward("agent", "links", "--config", tmp_path / "a.toml")[1] == f"can0 250000 {listens}\n"
