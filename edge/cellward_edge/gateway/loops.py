"""Running the service on its buses: in real time, or in step with a simulator."""

import logging
import struct
from contextlib import ExitStack, closing
from threading import Event

import can

from cellward.bus import BENCH_CLOCK_ID, BENCH_ECHO_ID
from cellward_edge.gateway.clock import Clock
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.ports import Ports
from cellward_edge.gateway.service import Service
from cellward_edge.gateway.supervision import StatusSocket, notify_systemd
from cellward_edge.profile import MAIN_BUS

TICK_S = 1.0
STALLED_AFTER_S = 2.0  # by then our commands have timed out in the vehicle, and queued frames are old

log = logging.getLogger(__name__)


def _start(stack: ExitStack, config: AgentConfig, now: float, clock: Clock | None) -> tuple[Service, StatusSocket]:
    service = stack.enter_context(closing(Service(config, now, clock)))
    status = stack.enter_context(closing(StatusSocket(config.state_dir)))
    if inability := service.agent.runner.inability:
        mode = "listen-only" if service.agent.listen_only_reason else "and sends advice only"
        log.info("%s is running %s, because %s.", config.vehicle, mode, inability)
    else:
        log.info("%s is running, and may transmit.", config.vehicle)
    notify_systemd("READY=1")
    return service, status


def run_in_real_time(config: AgentConfig, ports: Ports, stopping: Event, clock: Clock) -> None:
    with ExitStack() as stack:
        service, status = _start(stack, config, clock.now(), clock)
        stack.callback(lambda: ports.send(service.agent.all_off_frames()))
        last = clock.steady()
        while not stopping.is_set():
            frames = ports.gather(lambda: last + TICK_S - clock.steady(), stopping)  # noqa: B023
            dt_s, last = clock.steady() - last, clock.steady()
            notify_systemd("WATCHDOG=1")
            if dt_s > STALLED_AFTER_S:
                ports.send(service.agent.all_off_frames())
                ports.discard()
                service.miss(dt_s)
                continue
            ports.tend(dt_s)
            service.note_buses(ports.faults)
            answer = service.tick(clock.now(), dt_s, frames)
            if clock.steady() - last <= STALLED_AFTER_S:  # a slow disk must not let old commands switch a load on
                ports.send(answer)
            status.answer(service.describe)


def echo(data: bytes | bytearray) -> can.Message:
    return can.Message(arbitration_id=BENCH_ECHO_ID, data=data, is_extended_id=False)


def run_on_bench(config: AgentConfig, ports: Ports, stopping: Event) -> None:
    """Run one tick for each of the simulator's clock frames, and echo the frame when the tick is done."""
    port, frames, last = ports.by_name[MAIN_BUS], list[can.Message](), 0.0
    running: tuple[Service, StatusSocket] | None = None
    port.send(echo(bytes(8)))  # tells the simulator that the agent is there
    with ExitStack() as stack:
        while not stopping.is_set():
            frame = port.receive(0.1)
            if frame and frame.arbitration_id != BENCH_CLOCK_ID:
                frames.append(frame)
                continue
            if frame:
                (now,) = struct.unpack("<d", frame.data)
                answer = running[0].tick(now, now - last, frames) if running and now > last else []
                running = running or _start(stack, config, now, None)
                ports.send([*answer, echo(frame.data)])
                frames, last = [], now
            elif port.bus is None:
                log.warning("The simulator has gone.")
                return
            if running:
                running[0].exchange()
                running[1].answer(running[0].describe)
