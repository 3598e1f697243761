"""The checks of `cellward agent check`. Each finding says what to mend, and nothing is sent to a vehicle.

They alone test an installation before the agent runs: the profile's abilities, the buses, each mapped signal's rate and
range, the disk, the broker and the clock.
"""

import os
import shutil
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from queue import Empty, Queue
from threading import Event
from typing import Literal, NamedTuple

import can
import numpy as np

from cellward.bus import BENCH_CLOCK_ID
from cellward.cell.tables import Array
from cellward.errors import CellwardError
from cellward.estimation.signals.consistency import discharge_is_positive
from cellward.messages import CLOCK_WITHIN_S, Ack, topic
from cellward.mqtt import Broker, Link
from cellward_edge.bus.decoder import Decoder
from cellward_edge.bus.encoder import Encoder
from cellward_edge.bus.readings import SLOW_STALE_S, Readings
from cellward_edge.bus.routes import Key, dbc_warnings
from cellward_edge.calibration.fitness import inability, unmapped
from cellward_edge.gateway.clock import kernel_is_synchronised
from cellward_edge.gateway.config import AgentConfig
from cellward_edge.gateway.loops import echo
from cellward_edge.gateway.ports import Ports
from cellward_edge.profile import PACK_SIGNALS, Profile
from cellward_edge.supervisor.signals import needed_signals, too_slow

EVENT_BYTES = 500  # the size of a typical event in the outbox
ANSWER_WITHIN_S = 5.0
EARLIEST_TIME = 1_767_225_600.0  # 2026: no clock that says less can be right
FAST = ("current_a", "voltage_v", "cell_min_v", "cell_max_v")
RANGES = {"bms_soc": (0, 1.001), "speed_kmh": (0, 200), "supply_v": (6, 36), "ambient_c": (-50, 60)}
RANGES |= dict.fromkeys(("temperature_c", "temperature_max_c"), (-45, 80))


class Finding(NamedTuple):
    """The outcome of one check. The fields are the keys of the `--json` output."""

    part: str
    verdict: Literal["ok", "note", "fault"]
    text: str


def check_profile(config: AgentConfig, profile: Profile) -> Iterator[Finding]:
    profile.pack.load()
    readings, abilities = Readings(profile.pack.count, Decoder(profile).periods_s), profile.calibration
    for warning in Encoder(profile).never_sent():
        yield Finding("commands", "fault" if config.transmit else "note", warning)
    why = profile.listen_only_reason if config.transmit else "transmit is not switched on"
    if why:
        yield Finding("profile", "fault" if config.transmit else "ok", f"The agent will be listen-only, because {why}.")
    elif lacking := unmapped(profile):
        yield Finding("profile", "note", f"It will give advice. To calibrate, it also needs {', '.join(lacking)}.")
    elif slow := inability(profile, readings):
        yield Finding("profile", "note", f"It will give advice. Its signals are too slow for any method: {slow}.")
    elif (abilities.circuit_w or abilities.transfer_w) and (slow := too_slow(readings, abilities, under_load=True)):
        methods = "It will calibrate by rest or by charging. Its signals are too slow to discharge or to move energy"
        yield Finding("profile", "note", f"{methods}: {slow}.")
    else:
        yield Finding("profile", "ok", "The agent may transmit and calibrate.")
    for warning in dbc_warnings(profile):
        yield Finding("dbc", "note", warning)


def listen(
    config: AgentConfig, profile: Profile, seconds: float
) -> tuple[list[tuple[float, can.Message]], list[Finding]]:
    """Receive from the buses for a time. Returns the frames with their times, and the findings on each bus."""
    began, heard = time.monotonic(), list[tuple[float, can.Message]]()
    with closing(Ports.open(config, profile, filtered=False)) as ports:
        is_bench = config.bus.clock == "bench"
        ports.send([echo(bytes(8))] * is_bench)
        while (elapsed_s := time.monotonic() - began) < seconds:
            frames = ports.gather(lambda: began + elapsed_s + 0.05 - time.monotonic(), Event())
            if is_bench:  # a simulator takes its next step once its clock is echoed
                ports.send(echo(frame.data) for frame in frames if frame.arbitration_id == BENCH_CLOCK_ID)
            heard += [(elapsed_s, frame) for frame in frames]
    findings = []
    for name, port in ports.by_name.items():
        own = [frame.is_error_frame for _, frame in heard if frame.channel == name or frame.is_error_frame]
        if port.fault or not own or sum(own) > len(own) / 20:
            seen = f"{sum(own)} error frames" if own else "no frame"
            cause = port.fault or f"{seen}. Switch the vehicle on, and check the bit rate and the wiring"
            findings.append(Finding(f"bus {name}", "fault", f"{cause.rstrip('.')}."))
        else:
            findings.append(Finding(f"bus {name}", "ok", f"{len(own) / seconds:.0f} frames a second."))
    for name, bus in config.every_bus.items():
        if bus.interface == "socketcan" and not bus.bitrate:
            advice = "It has no bitrate, so something else must set it up after a reboot, and make it listen only."
            findings.append(Finding(f"bus {name}", "note", advice))
    return heard, findings


def _plausible(profile: Profile, name: str) -> tuple[float, float]:
    """The range in which a signal's values should lie, for this profile's pack."""
    pack = profile.pack.load()
    low_v, high_v, most_a = pack.cell.limits.v_min - 0.2, pack.cell.limits.v_max + 0.1, 10 * pack.capacity_ah
    known = {"current_a": (-most_a, most_a), "voltage_v": (pack.series * low_v, pack.series * high_v)}
    return (known | RANGES | dict.fromkeys(FAST[2:], (low_v, high_v))).get(name, (-np.inf, np.inf))


def _judge_signal(
    profile: Profile, name: str, samples: Array, span_s: float, within_s: float, urgent: bool
) -> tuple[Literal["ok", "note", "fault"], str]:
    """Judge a signal's values and rate. It is stale after `within_s`, which is a fault only if it is `urgent`."""
    if not len(samples):
        outcome: Literal["note", "fault"] = "fault" if urgent or span_s > within_s else "note"
        return outcome, "No usable value. Check its bus, its source address and `invalid`."
    (times_s, values), (low, high) = samples.T, _plausible(profile, name)
    odd, seen = (
        values[(values < low) | (values > high)],
        f"{len(values) / span_s:.3g} Hz, from {values.min():.4g} to {values.max():.4g}.",
    )
    if len(odd) > len(values) / 2:
        return "fault", f"{seen} That is outside {low:.4g} to {high:.4g}. Check `scale`, and `series` in [pack]."
    if len(odd) and odd[0]:
        mapping = profile.signals.get(name) or profile.signals["cell_v"]
        return (
            "fault",
            f"{seen} Add {(odd[0] - mapping.offset) / mapping.factor:g} to its `invalid`, if that means “not "
            "available”.",
        )
    if (gap_s := np.diff(times_s).max(initial=0)) > within_s:
        return (
            "fault" if urgent else "note",
            f"{seen} It paused for {gap_s:.1f} s, and is stale after {within_s:g} s. If it is sent that seldom, give "
            "its `period_s`.",
        )
    return "ok", seen


def _stuck_at_an_end(currents_a: Array, ends_a: set[float]) -> str | None:
    for end_a in (end_a for end_a in ends_a if abs(end_a) > 1):
        if np.isclose(currents_a, end_a).sum() > len(currents_a) / 2:
            return f"It stands at {end_a:g} A, an end of its range, and so is not measured. Choose another signal."
    return None


def check_signals(profile: Profile, decoder: Decoder, frames: Iterable[tuple[float, can.Message]]) -> Iterator[Finding]:
    heard: dict[Key, list[tuple[float, float]]] = defaultdict(list)
    span_s, urgent = 0.1, {*FAST[:2], *(() if profile.listen_only_reason else needed_signals(profile.calibration))}
    for span_s, frame in frames:
        for key, value in decoder.decode(frame):
            heard[key].append((span_s, value))
    readings = Readings(profile.pack.count, decoder.periods_s)
    if clash := decoder.senders.clash:
        yield Finding("senders", "fault", clash)
        return
    for name in sorted(profile.quantities):
        if profile.extends == "j1939" and name not in urgent and not heard[name, 0]:
            yield Finding(name, "note", "This vehicle does not send it, and the agent does without.")
            continue
        within_s = readings.stale_after_s(name) if name in urgent else SLOW_STALE_S
        for pack in range(profile.pack.count if name in PACK_SIGNALS else 1):
            label = name + f" of pack {pack + 1}" * (profile.pack.count > 1 and name in PACK_SIGNALS)
            samples = np.array(heard[name, pack]).reshape(-1, 2)
            if name == "current_a" and (stuck := _stuck_at_an_end(samples[:, 1], decoder.range_ends(name))):
                yield Finding(label, "fault", stuck)
            else:
                yield Finding(label, *_judge_signal(profile, name, samples, max(span_s, 0.1), within_s, name in urgent))
    yield from (Finding("senders", "note", note) for note in decoder.senders.notes)
    for code in decoder.codes.active(profile.trouble_codes) or ():
        yield Finding("trouble code", "note", f"{code}.")
    if decoder.rejected:
        yield Finding(
            "frames", "note", f"{decoder.rejected} were corrupt, repeated, or of an unknown multiplexer value."
        )
    if heard["current_a", 0] and heard["voltage_v", 0]:
        times_s, current_a = np.array(heard["current_a", 0]).T
        volts, soc = (
            np.interp(times_s, *np.array(heard[n, 0]).T) if heard[n, 0] else None for n in ("voltage_v", "bms_soc")
        )
        assert volts is not None
        yield {
            True: Finding("current's sign", "ok", "Discharge is positive."),
            False: Finding("current's sign", "fault", "It is inverted. Change `positive` in signals.current_a."),
            None: Finding("current's sign", "note", "Not shown. Check again while the vehicle drives or charges."),
        }[discharge_is_positive(current_a, volts, soc)]


def check_disk(config: AgentConfig) -> Finding:
    folder = next(path for path in (config.state_dir.resolve(), *config.state_dir.resolve().parents) if path.exists())
    free, needed = shutil.disk_usage(folder).free, 2 * config.outbox_events * EVENT_BYTES
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        return Finding(
            "disk", "fault", f"{folder} cannot be written. Run this as the agent's user, or change state_dir."
        )
    if free < needed:
        return Finding(
            "disk",
            "fault",
            f"{free / 1e6:.0f} MB are free, and {needed / 1e6:.0f} MB are needed. Free some, or lower outbox_events.",
        )
    return Finding("disk", "ok", f"{free / 1e6:,.0f} MB are free in {folder}.")


def _cloud_time(broker: Broker, vehicle: str) -> float | None:
    """Ask for the cloud's time. The cloud answers a batch from 1970 with its own time, and stores nothing of it."""
    broker.require_reachable(dates := kernel_is_synchronised())
    answers: Queue[bytes | None] = Queue()
    link = Link(broker, [topic(vehicle, "ack")], lambda _, payload: answers.put(payload), lambda: answers.put(None))
    with closing(link):
        link.checks_dates = dates
        link.start()
        try:
            while (answer := answers.get(timeout=ANSWER_WITHIN_S)) is None or b'"check"' not in answer:
                link.publish(
                    topic(vehicle, "events"), '{"v":1,"stream":"check","sent_at":0,"events":[{"seq":1,"event":null}]}'
                )
        except Empty:
            if not link.ready:
                raise CellwardError(f"The broker at {broker} cannot be used: {link.fault}.") from None
            return None
    return Ack.model_validate_json(answer).at


def check_cloud_and_clock(config: AgentConfig) -> Iterator[Finding]:
    cloud_time = None
    if config.broker is None:
        yield Finding("broker", "note", "There is none in the configuration, so the agent runs without a cloud.")
    else:
        try:
            cloud_time = _cloud_time(config.broker, config.vehicle)
            silent = f"No cloud answers through the broker. Is it running, and is {config.vehicle} enrolled?"
            yield (
                Finding("broker", "ok", f"The cloud answers through {config.broker}.")
                if cloud_time
                else Finding("broker", "fault", silent)
            )
        except CellwardError as error:
            yield Finding("broker", "fault", str(error))
    if cloud_time:
        off_s = round(time.time() - cloud_time)
        cure = " The agent follows the cloud's, but set up NTP." * (abs(off_s) > CLOCK_WITHIN_S)
        yield Finding("clock", "note" if cure else "ok", f"It is {off_s:+} s from the cloud's.{cure}")
    elif time.time() < EARLIEST_TIME:
        yield Finding("clock", "fault", f"It says {time.ctime()}. Set up NTP.")
    elif config.trust_clock or kernel_is_synchronised():
        yield Finding("clock", "ok", "It is trusted by the configuration, or synchronised.")
    else:
        yield Finding("clock", "note", "Nothing confirms it, so no booking will start. Set up NTP, or trust_clock.")
