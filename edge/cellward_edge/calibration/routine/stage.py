"""The base classes of the phases, and the commands that several phases share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

from cellward.calibration.duration import charge_share
from cellward_edge.battery.soc_correction import DISPLAY_FULL
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.run import Phase, Run
from cellward_edge.supervisor.commands import Commands, Packs
from cellward_edge.supervisor.interlocks import Reaction

TEST_CHARGE_SOC = 0.02  # how far above the displayed SOC a test charge or a keep-alive asks for
TAPER_FROM_V = 0.3  # above the cells' minimum voltage; from here a load is reduced
TAPER_TO_V = 0.15  # above that minimum; here the load is down to LEAST_FRACTION
LEAST_FRACTION = 0.3
RECEIVER_FRACTION = 0.8  # of the receiving pack's 30 s limit
FLOWING_FRACTION = 0.5  # of the commanded power, which must be seen for a load to count as working
CHARGING_C_RATE = 0.008  # the least that counts as charging, since it is more than a current sensor's offset
WARMER_BY_K = 0.5
NO_ROOM = "The vehicle is at its cap and takes no more charge, so its charger could not be tested."

HOLDING = Commands(stay_awake=True, hold_charger=True, open_contactors=True)


class Stop(NamedTuple):
    """The decision to stop a run, with the reason for the operator."""

    reason: str
    reaction: Reaction = Reaction.RECOVER
    voids: bool = False
    """Whether the vehicle failed at something that commissioning had shown, which voids that record."""


Next = Phase | Stop | None


@dataclass
class Stage(ABC):
    """Carries out one phase. Its data are never stored, since a restart begins with the pre-checks again."""

    elapsed_s: float = 0.0
    progress_s: float = 0.0
    """For how long `shows_progress` has been true without a break."""
    stalled_s: float = 0.0
    """For how long `shows_progress` has been false without a break."""

    def count_time(self, dt_s: float, has_progress: bool) -> None:
        self.elapsed_s += dt_s
        self.progress_s, self.stalled_s = (
            (self.progress_s + dt_s, 0.0) if has_progress else (0.0, self.stalled_s + dt_s)
        )

    @abstractmethod
    def commands(self, run: Run, facts: Facts) -> Commands:
        """The commands that the phase wants in this tick."""

    @abstractmethod
    def shows_progress(self, run: Run, facts: Facts) -> bool:
        """Whether the vehicle's signals show that the phase is doing its work."""

    @abstractmethod
    def advance(self, run: Run, facts: Facts) -> Next:
        """The next phase, a stop, or None to stay in this phase."""


@dataclass
class Heating(Stage):
    """A phase in which the pack's heater may run, so that warming counts as progress."""

    warmest_c: float | None = None

    def has_warmed(self, facts: Facts) -> bool:
        cell_c = facts.monitor.coldest_c
        warmed = self.warmest_c is None or cell_c >= self.warmest_c + WARMER_BY_K
        self.warmest_c = cell_c if warmed else self.warmest_c
        return warmed


class Charging(Heating):
    """A phase that makes progress while charge flows or the cells warm."""

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        return self.has_warmed(facts) or min(facts.c_rates) < -CHARGING_C_RATE


class Moving(Stage):
    """A phase that moves energy from one pack into the others."""

    def shows_progress(self, run: Run, facts: Facts) -> bool:
        inputs = facts.supervisor.inputs
        return facts.monitor.powers_w()[inputs.sent.transfer_pack] > FLOWING_FRACTION * inputs.commanded_w > 0

    def from_pack(self, giver: int, facts: Facts) -> Commands:
        abilities, monitor = facts.abilities, facts.monitor
        receivers = [estimator for number, estimator in enumerate(monitor.estimators) if number != giver]
        accepted_w = min(
            RECEIVER_FRACTION * len(receivers) * min(receiver.limits().charge[30].power_w for receiver in receivers),
            abilities.charger_w * charge_share(abilities, monitor.coldest_c),
        )
        fraction = min(cell_taper(facts, facts.readings.latest("cell_min_v", giver)), accepted_w / abilities.transfer_w)
        fraction = round(fraction, 2) * facts.readings.is_on("packs_split")
        return replace(HOLDING, packs=Packs.SPLIT, transfer_pack=giver, transfer_share=fraction)


def test_charge_target(facts: Facts) -> float:
    return min(1.0, (facts.monitor.bms_soc or 0.0) + TEST_CHARGE_SOC)


def has_no_room(facts: Facts) -> bool:
    """Whether the vehicle is full or at its cap, so that a lack of current is no fault of the charger."""
    return (facts.monitor.bms_soc or 0.0) >= min(DISPLAY_FULL, facts.abilities.max_soc + TEST_CHARGE_SOC / 2)


def charging(to_soc: float) -> Commands:
    return Commands(stay_awake=True, charge_to_soc=to_soc, charge_share=1.0)


def ramp(value: float, low: float, high: float) -> float:
    """A fraction of full power, which rises linearly from `LEAST_FRACTION` at `low` to 1 at `high`."""
    return round(min(1.0, max(LEAST_FRACTION, LEAST_FRACTION + (1 - LEAST_FRACTION) * (value - low) / (high - low))), 2)


def cell_taper(facts: Facts, cell_v: float) -> float:
    return ramp(cell_v - facts.limits.v_min, TAPER_TO_V, TAPER_FROM_V)
