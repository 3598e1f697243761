"""Every reason to stop, in one table. docs/safety.md repeats it, and a test keeps the two alike."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from cellward.calibration.plan import MARGIN_S
from cellward_edge.bus.readings import Readings
from cellward_edge.calibration.routine.facts import Facts
from cellward_edge.calibration.routine.run import WAY_BACK, Commands, Phase, Run

CELL_LOW_MARGIN_V = 0.1
CELL_HIGH_MARGIN_V = 0.03
RECEIVER_MARGIN_V = 0.1
CELL_HOT_MARGIN_K = 5.0
VOLTAGES_AGREE_V = 0.015
WIDEST_CELL_SPREAD_V = 0.8
FROZEN_OVER_SOC = 0.04  # even on LFP's plateau, some voltage moves by one digit over this much charge
POWER_TOLERANCE = 0.25
POWER_TOLERANCE_C_RATE = 0.005  # what the pack's current sensor can be trusted to resolve
CIRCUIT_FLOWING_A, CIRCUIT_WARMS_S, STUCK_FOR_S = 0.2, 300.0, 3.0
COUNT_OVERRUN = 0.3  # past where the count expects the pack to be empty: more than any SOC error that we accept


class Reaction(IntEnum):
    RETURN = 1
    """Switch the load off, level the packs, and have the vehicle charged."""
    RELEASE = 2
    """Let go of everything at once. The vehicle's own charging takes over."""
    ALARM = 3
    """Release, and bar further runs until an operator clears the alarm."""


@dataclass(frozen=True)
class Interlock:
    name: str
    threshold: str
    delay_s: float
    reaction: Reaction
    trips: Callable[[Run, Facts], bool]


def _plug_pulled(run: Run, facts: Facts) -> bool:
    relies_on_plug = facts.abilities.charge_source == "plug"
    return relies_on_plug and not facts.readings.is_on("plugged")


def _cell_low(run: Run, facts: Facts) -> bool:
    packs = run.legs[0].packs if run.phase is Phase.MOVE else facts.readings.packs
    if run.phase is Phase.LEVEL:
        packs = [run.commands.transfer_pack]
    low_v = min(facts.readings.latest("cell_min_v", pack) for pack in packs)
    return run.commands.loading and low_v < facts.limits.v_min + CELL_LOW_MARGIN_V


def _cell_high(run: Run, facts: Facts) -> bool:
    """Levelling goes by the count, and no charger's own regulation stands between the converter and the cells."""
    highs_v, v_max = facts.readings.each("cell_max_v"), facts.limits.v_max
    receiving_v = max((high_v for pack, high_v in enumerate(highs_v) if pack != run.commands.transfer_pack), default=0)
    overfilled = run.phase is Phase.LEVEL and receiving_v > v_max - RECEIVER_MARGIN_V
    return overfilled or max(highs_v) > v_max + CELL_HIGH_MARGIN_V


def _receiver_full(run: Run, facts: Facts) -> bool:
    high_v = max(facts.readings.each("cell_max_v"))
    return run.phase is Phase.MOVE and high_v > facts.limits.v_max - RECEIVER_MARGIN_V


def _cell_temperature(run: Run, facts: Facts) -> bool:
    too_hot = max(facts.readings.each("temperature_max_c")) > facts.limits.temperature_max_c - CELL_HOT_MARGIN_K
    return too_hot or min(facts.readings.each("temperature_c")) < facts.limits.temperature_min_c


def _implausible(run: Run, facts: Facts) -> bool:
    readings, series = facts.readings, facts.monitor.pack.series
    for low_v, high_v, pack_v in zip(*map(readings.each, ("cell_min_v", "cell_max_v", "voltage_v")), strict=True):
        between = low_v - VOLTAGES_AGREE_V <= pack_v / series <= high_v + VOLTAGES_AGREE_V
        if not between or high_v - low_v > WIDEST_CELL_SPREAD_V:
            return True
    frozen = run.commands.loading and abs(max(run.removed) - run.still_since) > FROZEN_OVER_SOC
    return frozen or any(estimate.faults for estimate in facts.monitor.estimates)


def _current_mismatch(run: Run, facts: Facts) -> bool:
    abilities, commands, pack = facts.abilities, run.commands, facts.monitor.pack
    if commands.transfer_share:
        given_w = facts.monitor.powers_w()[commands.transfer_pack]
        load_w = commands.transfer_share * abilities.transfer_w
    else:
        given_w = sum(facts.monitor.powers_w())
        load_w = commands.circuit_on * commands.circuit_share * abilities.circuit_w
        load_w += commands.helper_loads * abilities.helper_load_w
    pack_wh = pack.capacity_ah * sum(facts.readings.each("voltage_v"))
    slack_w = POWER_TOLERANCE * load_w + POWER_TOLERANCE_C_RATE * pack_wh
    charger_w = 0.0 if commands.hold_charger else (commands.charge_share or 1) * abilities.charger_w
    least_w, most_w = load_w - (1 + POWER_TOLERANCE) * charger_w, load_w + abilities.standby_w
    return not least_w - slack_w <= given_w <= most_w + slack_w


def _circuit_unseen(run: Run, facts: Facts) -> bool:
    frozen = run.circuit_c is not None and run.circuit_on_s > CIRCUIT_WARMS_S
    return run.commands.circuit_on and (frozen or facts.readings.latest("circuit_current_a") <= CIRCUIT_FLOWING_A)


def circuit_disobeys(readings: Readings, commands: Commands) -> bool:
    return readings.is_fresh("circuit_current_a") and (
        (readings.is_on("circuit_main_closed") and not commands.circuit_main)
        or (readings.is_on("circuit_backup_closed") and not commands.circuit_backup)
        or (readings.latest("circuit_current_a") > CIRCUIT_FLOWING_A and not commands.circuit_on)
    )


def _coolant(run: Run, facts: Facts) -> bool:
    return run.commands.circuit_on and facts.readings.latest("coolant_lpm") < facts.abilities.coolant_min_lpm


def _out_of_time(run: Run, facts: Facts) -> bool:
    return facts.left_s < run.way_back_s + MARGIN_S / 2


def _signal(name: str) -> Callable[[Run, Facts], bool]:
    return lambda run, facts: facts.readings.was_on(name)


RETURN, RELEASE, ALARM = Reaction
# fmt: off
INTERLOCKS = (
    Interlock("key on", "the key is on", 0, RELEASE, _signal("key_on")),
    Interlock("motion", "the vehicle moves", 0, RELEASE, _signal("speed_kmh")),
    Interlock("stale signals", "a watched signal is over 2.5 s old", 0, RELEASE,
              lambda run, facts: bool(facts.stale_signals())),
    Interlock("plug pulled", "the plug is out", 0, RELEASE, _plug_pulled),
    Interlock("isolation fault", "the vehicle reports one", 0, RELEASE, _signal("isolation_fault")),
    Interlock("BMS fault", "the BMS reports one", 0, RELEASE, _signal("bms_fault")),
    Interlock("charger fault", "the charger reports one", 5, RELEASE, _signal("charger_fault")),
    Interlock("cell voltage low", "under load, a cell is within 0.1 V of its minimum", 0, RELEASE, _cell_low),
    Interlock("cell voltage high", "a cell is 0.03 V over its maximum, or levelling has filled it to within 0.1 V",
              0, RELEASE, _cell_high),
    Interlock("receiving pack full", "while energy moves, a cell is within 0.1 V of its maximum", 0, RETURN,
              _receiver_full),
    Interlock("cell temperature", "a cell is within 5 K of its maximum, or below its minimum", 2, RELEASE,
              _cell_temperature),
    Interlock("circuit temperature", "the circuit is above `circuit_max_c`", 2, RETURN,
              lambda run, facts: facts.readings.latest("circuit_temperature_c") > facts.abilities.circuit_max_c),
    Interlock("coolant", "the circuit is on with less flow than `coolant_min_lpm`", 3, RETURN, _coolant),
    Interlock("circuit sensors", "the circuit is on, and shows no current, or no warming in its first 5 minutes", 3,
              RETURN, _circuit_unseen),
    Interlock("low supply", "the low-voltage supply is below `supply_min_v`", 5, RELEASE,
              lambda run, facts: facts.readings.latest("supply_v") < facts.abilities.supply_min_v),
    Interlock("implausible signals", "cell and pack voltages disagree or stand still, or a sensor is faulty", 3,
              RELEASE, _implausible),
    Interlock("current mismatch", "the pack's power is 25 % off what was commanded", 5, RELEASE, _current_mismatch),
    Interlock("circuit stuck", "a switch is closed, or current flows, without a command", STUCK_FOR_S, ALARM,
              lambda run, facts: circuit_disobeys(facts.readings, run.commands)),
    Interlock("count overrun", "30 points more were removed than the pack could hold", 0, RETURN,
              lambda run, facts: max(run.removed) > run.start_soc_high + COUNT_OVERRUN),
    Interlock("time left", "the worst-case way back, and 10 minutes, no longer fit", 0, RETURN, _out_of_time),
    Interlock("cancelled", "the operator or the driver has withdrawn the booking", 0, RETURN,
              lambda run, facts: facts.withdrawn is not None),
    Interlock("storage", "the agent cannot save its state", 0, RETURN, lambda run, facts: facts.storage_failed),
)
# fmt: on


def tripped(run: Run, facts: Facts) -> Interlock | None:
    """Advance every interlock's delay, and return the gravest that has run out."""
    # Only a graver reaction than the one that is already under way can change anything.
    under_way = RELEASE if run.phase is Phase.RELEASE else RETURN if run.phase in WAY_BACK else 0
    holding = [lock for lock in INTERLOCKS if lock.reaction > under_way and lock.trips(run, facts)]
    run.tripping_s = {lock.name: run.tripping_s.get(lock.name, -facts.dt_s) + facts.dt_s for lock in holding}
    due = [lock for lock in holding if run.tripping_s[lock.name] >= lock.delay_s]
    return max(due, key=lambda lock: lock.reaction, default=None)
