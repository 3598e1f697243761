"""Finding the passes and their pulses in a log from its current and voltage alone, so that any cycler can be used."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cellward.errors import CellwardError
from cellward.files.log import LogRow
from cellward_lab.sop.pulse import Pulse
from cellward_lab.sop.schedule import EMPTY_C_RATE, REST_AFTER_PULSE_S, SOAK_S, breakpoints
from cellward_lab.sop.search import Pass
from cellward_lab.sop.setup import CLOSEST_SOCS, LEAST_POWER, Setup, sign

AT_LIMIT_V = 0.02
TIMING_SLACK = 0.1
COMMAND_WITHIN = 0.03
LEAST_PULSE_ROWS = 5
TRACE_POINTS = 25


@dataclass(frozen=True)
class FoundPulses:
    """The pulses that were found in the log of one pass."""

    rows: list[LogRow]
    """The pass's rows, from the end of its full charge."""
    pulses: list[Pulse]
    rested_at: list[int]
    """The index of the last row before each pulse."""


def _loads(setup: Setup, rows: Sequence[LogRow]) -> list[tuple[int, int]]:
    """The first and last row of each segment with current between rests."""
    rest_a = LEAST_POWER / 2 * min(setup.limits.max_charge_a, setup.limits.max_discharge_a)
    edges = np.flatnonzero(np.diff([False, *(abs(row.current_a) > rest_a for row in rows), False])).tolist()
    return [(first, after - 1) for first, after in zip(edges[::2], edges[1::2], strict=True)]


def split_passes(setup: Setup, log: Sequence[LogRow]) -> list[list[LogRow]]:
    """Split a log into passes, each of which begins with the thermal soak of a full cell.

    The charge before the first soak may be missing, if the cell was full already.
    """
    rows = [row for row in log if math.isfinite(row.time_s + row.current_a + row.voltage_v)]
    loads, starts = _loads(setup, rows), []
    for (_, last), (following, _) in pairwise([(0, 0), *loads]):
        soaked = rows[following - 1].time_s - rows[last].time_s > (1 - TIMING_SLACK) * SOAK_S
        charged = rows[last].current_a < 0 and rows[last].voltage_v > setup.limits.v_max - AT_LIMIT_V
        if following and soaked and (charged or not last):
            starts.append(last)
    passes = [rows[start:end] for start, end in pairwise([*starts, len(rows)])]
    return [part for part in passes if any(row.current_a > 0 for row in part) and len(_loads(setup, part[1:])) > 1]


def _pulse(setup: Setup, planned: Pass, soc: float, rows: Sequence[LogRow]) -> Pulse:
    """Measure one pulse from its rows, which begin with the last row of the rest before it."""
    rested, last, peak = rows[0], rows[-1], max(rows[1:], key=lambda row: abs(row.current_a))
    lasted_s = max(1e-3, last.time_s - rested.time_s)
    known_c = [row.temperature_c for row in rows if not math.isnan(row.temperature_c)]
    moved_as = sum(abs(row.current_a) * (row.time_s - before.time_s) for before, row in pairwise(rows))
    at_cut = sign(planned.way) * (last.voltage_v - setup.cut_v(planned.way)) < AT_LIMIT_V
    shown = [*rows[1 : -1 : 1 + len(rows) // TRACE_POINTS], last]
    return Pulse(
        soc=soc,
        way=planned.way,
        power_w=abs(last.current_a) * last.voltage_v,
        ocv_v=rested.voltage_v,
        end_v=last.voltage_v,
        end_a=abs(last.current_a),
        peak_a=abs(peak.current_a),
        peak_v=peak.voltage_v,
        moved_soc=max(1e-9, moved_as / 3600 / setup.capacity_ah),
        start_c=known_c[0] if known_c else None,
        hottest_c=max(known_c, default=None),
        lasted_s=lasted_s,
        cut=at_cut or lasted_s < (1 - TIMING_SLACK) * setup.duration_s,
        trace=[(round(r.time_s - rested.time_s, 3), round(r.voltage_v, 4), round(abs(r.current_a), 4)) for r in shown],
    )


def _candidates(setup: Setup, planned: Pass, rows: Sequence[LogRow]) -> list[tuple[int, int]]:
    """The short loads in the pass's direction with a rest on each side, as the row before each and its last row."""
    loads, found = [(0, 0), *(load for load in _loads(setup, rows) if load[0])], []
    for (_, before), (first, last), (after, _) in zip(loads, loads[1:], [*loads[2:], (len(rows), 0)], strict=False):
        if (
            rows[first].time_s - rows[before].time_s > (1 - TIMING_SLACK) * setup.rest_s
            and rows[last].time_s - rows[first].time_s < (1 + TIMING_SLACK) * setup.duration_s
            and rows[min(after, len(rows) - 1)].time_s - rows[last].time_s > REST_AFTER_PULSE_S / 2
            and all(sign(planned.way) * row.current_a > 0 for row in rows[first : last + 1])
        ):
            found.append((first - 1, last))
    return found


def find_pulses(setup: Setup, planned: Pass, rows: list[LogRow], place: str) -> FoundPulses:
    """Find the pulse at each breakpoint in the rows of one pass. `place` names the pass in errors."""
    time_s, current_a, voltage_v = np.array(rows).T[:3]
    socs = 1 - np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]).clip(0)) / 3600 / setup.capacity_ah
    candidates, found = _candidates(setup, planned, rows), FoundPulses(rows, [], [])
    for position, soc in enumerate(breakpoints(setup, planned)):
        later = [(rested, last) for rested, last in candidates if rested > max(found.rested_at, default=-1)]
        # A long pulse may already have taken the cell past the next breakpoint.
        near = [load for load in later if socs[load[0]] < soc + CLOSEST_SOCS / 4]
        rested, last = min(near, key=lambda load: abs(socs[load[0]] - soc), default=(0, 0))
        if not last or socs[rested] < soc - CLOSEST_SOCS - (found.pulses[-1].moved_soc if found.pulses else 0):
            is_empty = (voltage_v < setup.limits.v_min + AT_LIMIT_V) & (
                current_a < 2 * EMPTY_C_RATE * setup.capacity_ah
            )
            if found.pulses and not near and (is_empty & (socs > soc))[found.rested_at[-1] :].any():
                break
            raise CellwardError(
                f"{place}: found no {planned.way} pulse at {soc:.0%}, with a rest before and after it. "
                "Check that this is the whole export of the latest schedule, and the cell's capacity."
            )
        pulse = _pulse(setup, planned, soc, rows[rested : last + 1])
        if planned.test == "search":
            pulse = _as_commanded(pulse, planned.commands_w[position], last - rested, place)
        found.pulses.append(pulse)
        found.rested_at.append(rested)
    return found


def _as_commanded(pulse: Pulse, command_w: float, rows: int, place: str) -> Pulse:
    """Check a pulse against its commanded power. A pulse that was cut short is given that power."""
    if pulse.cut:
        return pulse.model_copy(update={"power_w": command_w})
    if abs(pulse.power_w / command_w - 1) > COMMAND_WITHIN:
        raise CellwardError(
            f"{place}: the {pulse.way} pulse at {pulse.soc:.0%} has {pulse.power_w:.4g} W, and the schedule says "
            f"{command_w:.4g} W. Is this the export of the latest schedule?"
        )
    if rows < LEAST_PULSE_ROWS:
        raise CellwardError(f"{place}: the pulse at {pulse.soc:.0%} has only {rows} rows. Log as the schedule says.")
    return pulse
