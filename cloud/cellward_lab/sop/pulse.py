"""One measured pulse, and how it stands to each of the cell's limits."""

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
    """Currents and powers are sizes, positive in both directions."""

    soc: float
    way: Way
    power_w: float
    """At its end."""
    ocv_v: float
    end_v: float
    end_a: float
    peak_a: float
    """At a discharge's end, but at a charge's start."""
    peak_v: float
    moved_soc: float
    start_c: float | None
    hottest_c: float | None
    lasted_s: float
    cut: bool
    trace: list[tuple[float, float, float]] = []
    """Time, voltage and current."""

    @property
    def end_ohm(self) -> float:
        return max(LEAST_OHM, abs(self.end_v - self.ocv_v) / self.end_a)

    @property
    def peak_ohm(self) -> float:
        return max(LEAST_OHM, abs(self.peak_v - self.ocv_v) / self.peak_a)


class NearestLimit(NamedTuple):
    binding: Binding
    excess: float
    """How far past the nearest limit the pulse ended, in tolerances; negative inside it."""


def soc_room(setup: Setup, pulse: Pulse) -> float:
    """The true ends are defined by voltage, so only a narrower window is a limit of its own."""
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
    """Infinite if the voltage limit comes first."""
    voltage_v = ocv_v - sign(way) * limit_a * resistance_ohm
    return limit_a * voltage_v if sign(way) * (voltage_v - limit_v) >= 0 else math.inf


def limiting_power_w(setup: Setup, pulse: Pulse, end_ohm: float, peak_ohm: float) -> float:
    """The power that would just reach the first limit, if the resistances there are these."""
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
        powers_w.append(pulse.power_w * math.sqrt(room_k / rise_k))  # heat goes as the square
    return min(powers_w)
