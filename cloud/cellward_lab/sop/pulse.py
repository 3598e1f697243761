"""One measured pulse, and how near it came to each of the cell's limits."""

import math
from typing import Literal, NamedTuple

from cellward.cell.sop import Way
from cellward.files.settings import Strict
from cellward_lab.sop.setup import Setup, sign

Binding = Literal["voltage", "current", "soc", "temperature"]
TOLERANCE_SOC_FRACTION, TOLERANCE_K = 0.01, 0.3
LEAST_OHM = 1e-7
MEASURABLE_K = 0.05


class Pulse(Strict):
    """One measured pulse. Its currents and powers are positive in both directions."""

    soc: float
    way: Way
    power_w: float
    """The power at the end of the pulse."""
    ocv_v: float
    """The voltage at the end of the rest before the pulse."""
    end_v: float
    end_a: float
    peak_a: float
    """The largest current. At constant power it comes at the end of a discharge, and at the start of a charge."""
    peak_v: float
    """The voltage at the moment of `peak_a`."""
    moved_soc: float
    """The charge that the pulse moved, as a fraction of the capacity."""
    start_c: float | None
    hottest_c: float | None
    lasted_s: float
    cut: bool
    """Whether the pulse reached a cut-off or ended early."""
    trace: list[tuple[float, float, float]] = []
    """Points of time, voltage and current, for the report's plots."""

    @property
    def end_ohm(self) -> float:
        return max(LEAST_OHM, abs(self.end_v - self.ocv_v) / self.end_a)

    @property
    def peak_ohm(self) -> float:
        return max(LEAST_OHM, abs(self.peak_v - self.ocv_v) / self.peak_a)


class NearestLimit(NamedTuple):
    """The limit that a pulse came nearest to, or passed furthest."""

    binding: Binding
    excess: float
    """How far past that limit the pulse ended, in multiples of its tolerance. It is negative inside the limit."""


def soc_room(setup: Setup, pulse: Pulse) -> float:
    """The SOC that a pulse may move before it meets an SOC limit.

    Full and empty are defined by voltage, so limits of 0 and 1 leave infinite room.
    """
    limits = setup.limits
    if pulse.way == "discharge":
        return max(0.0, pulse.soc - limits.soc_min) if limits.soc_min > 0 else math.inf
    return max(0.0, limits.soc_max - pulse.soc) if limits.soc_max < 1 else math.inf


def nearest_limit(setup: Setup, pulse: Pulse) -> NearestLimit:
    past_v = sign(pulse.way) * (setup.limit_v(pulse.way) - pulse.end_v)
    excesses: dict[Binding, float] = {
        "voltage": past_v / setup.tolerance_v,
        "current": (pulse.peak_a / setup.limit_a(pulse.way) - 1) / setup.tolerance_share,
        "soc": (pulse.moved_soc / max(1e-9, soc_room(setup, pulse)) - 1) / TOLERANCE_SOC_FRACTION,
    }
    if pulse.hottest_c is not None:
        excesses["temperature"] = (pulse.hottest_c - setup.limits.temperature_max_c) / TOLERANCE_K
    return NearestLimit(*max(excesses.items(), key=lambda item: item[1]))


def voltage_limited_w(ocv_v: float, limit_v: float, resistance_ohm: float, way: Way) -> float:
    return limit_v * max(0.0, sign(way) * (ocv_v - limit_v)) / resistance_ohm


def current_limited_w(ocv_v: float, limit_a: float, limit_v: float, resistance_ohm: float, way: Way) -> float:
    """The power at the current limit, or infinity if the voltage limit comes first."""
    voltage_v = ocv_v - sign(way) * limit_a * resistance_ohm
    return limit_a * voltage_v if sign(way) * (voltage_v - limit_v) >= 0 else math.inf


def limiting_power_w(setup: Setup, pulse: Pulse, end_ohm: float, peak_ohm: float) -> float:
    """The power that would just reach the first limit, given the resistances at the pulse's end and its peak."""
    way, limit_v = pulse.way, setup.limit_v(pulse.way)
    powers_w = [
        setup.rated_w(way),
        voltage_limited_w(pulse.ocv_v, limit_v, end_ohm, way),
        current_limited_w(pulse.ocv_v, setup.limit_a(way), limit_v, peak_ohm, way),
        pulse.power_w * soc_room(setup, pulse) / pulse.moved_soc * pulse.lasted_s / setup.duration_s,
    ]
    if pulse.hottest_c is not None and pulse.start_c is not None and pulse.hottest_c > pulse.start_c + MEASURABLE_K:
        room_k = max(0.0, setup.limits.temperature_max_c - pulse.start_c)
        rise_k = (pulse.hottest_c - pulse.start_c) * setup.duration_s / pulse.lasted_s
        powers_w.append(pulse.power_w * math.sqrt(room_k / rise_k))  # heat goes as the power squared
    return min(powers_w)
