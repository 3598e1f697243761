"""Turning a pass into the steps that a cycler runs. A bench and an exported schedule get the same steps."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Literal, TextIO

from cellward_lab.sop.search import Pass
from cellward_lab.sop.setup import CUT_ABOVE_K, CUT_OVERCURRENT, Setup

CHARGING_C = 25.0  # a cold cell cannot be charged to full
CHARGE_C_RATE, FULL_C_RATE, EMPTY_C_RATE = 0.5, 0.02, 0.04
SOAK_S, SOAKED_WITHIN_K = 3600.0, 0.5
HPPC_C_RATE = 1.0
REST_AFTER_PULSE_S = 5.0  # marks the pulse's end in an export


@dataclass(frozen=True)
class Step:
    """One row of a schedule.

    Currents and powers are positive, and `action` gives the direction. The step ends as soon as any of `seconds`, the
    `until_` conditions and the `cut_` limits is met.
    """

    action: Literal["soak", "rest", "charge", "discharge", "drive_cycle"]
    chamber_c: float
    """The chamber's temperature."""
    log_every_s: float
    """The longest time between logged samples."""
    current_a: float | None = None
    power_w: float | None = None
    hold_v: float | None = None
    """The voltage to hold once it is reached."""
    seconds: float | None = None
    """The step's duration. A soak lasts at least this long, and until the cell has the chamber's temperature."""
    until_below_a: float | None = None
    until_net_ah: float | None = None
    """The net charge at which the step ends, counted since the cell was last full, with the pulses included."""
    cut_v: float | None = None
    cut_a: float | None = None
    cut_c: float | None = None
    note: str = ""


def _pulse(setup: Setup, planned: Pass, position: int) -> Step:
    way = planned.way
    limit_v, limit_a = setup.limit_v(way), setup.limit_a(way)
    step = Step(
        way,
        setup.temperature_c,
        min(0.1, setup.duration_s / 50),
        seconds=setup.duration_s,
        cut_v=setup.cut_v(way),
        cut_a=CUT_OVERCURRENT * limit_a,
        cut_c=setup.limits.temperature_max_c + CUT_ABOVE_K,
        note=f"{planned.test} pulse at {setup.breakpoints[position]:.0%}",
    )
    match planned.test:
        case "search":
            return replace(step, power_w=planned.commands_w[position])
        case "hppc" | "estimator":
            return replace(step, current_a=min(limit_a, HPPC_C_RATE * setup.capacity_ah), hold_v=limit_v)
        case "cc":
            return replace(step, current_a=limit_a, cut_v=limit_v)
        case "cv":  # a true step in voltage would draw any current, so it has the safety limit as its cap
            return replace(step, current_a=step.cut_a, hold_v=limit_v, cut_a=None)
        case "cccv":
            return replace(step, current_a=limit_a, hold_v=limit_v)
        case "cp":
            return replace(step, power_w=limit_v * limit_a, hold_v=limit_v)


def breakpoints(setup: Setup, planned: Pass) -> list[float]:
    """The SOCs at which this pass has a pulse."""
    return setup.breakpoints[: len(planned.commands_w)] if planned.test == "search" else setup.breakpoints


def steps(setup: Setup, planned: Pass) -> Iterator[Step]:
    limits, capacity_ah, chamber_c = setup.limits, setup.capacity_ah, setup.temperature_c
    yield Step("soak", CHARGING_C, 60, seconds=SOAK_S, note=f"begin the {planned.way} pass: {planned.test}")
    charge_a, full_a = min(limits.max_charge_a, CHARGE_C_RATE * capacity_ah), FULL_C_RATE * capacity_ah
    yield Step("charge", CHARGING_C, 20, charge_a, hold_v=limits.v_max, until_below_a=full_a, note="to full")
    yield Step("soak", chamber_c, 60, seconds=SOAK_S)
    to_breakpoint = Step("discharge", chamber_c, 5, setup.c_rate * capacity_ah, hold_v=limits.v_min)
    to_breakpoint = replace(to_breakpoint, until_below_a=EMPTY_C_RATE * capacity_ah)
    if setup.drive_cycle:
        to_breakpoint = replace(to_breakpoint, action="drive_cycle", log_every_s=1, current_a=None)
    for position, soc in enumerate(breakpoints(setup, planned)):
        if soc < 1:
            yield replace(
                to_breakpoint, until_net_ah=(1 - soc) * capacity_ah, note="if it ends by current, end the pass"
            )
        yield Step("rest", chamber_c, min(1.0, setup.rest_s / 5), seconds=setup.rest_s)
        yield _pulse(setup, planned, position)
        yield Step("rest", chamber_c, 1, seconds=REST_AFTER_PULSE_S)


def write_schedule(setup: Setup, passes: Sequence[Pass], file: TextIO) -> None:
    names, writer = [field.name for field in fields(Step)], csv.writer(file, lineterminator="\n")
    writer.writerow(["step", *names])
    for number, step in enumerate((step for planned in passes for step in steps(setup, planned)), 1):
        values = (getattr(step, name) for name in names)
        writer.writerow([number, *(f"{value:.6g}" if isinstance(value, float) else value for value in values)])
