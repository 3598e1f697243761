"""The interlocks: each condition that stops a run, with its delay and its reaction. docs/safety.md has the table."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from cellward_edge.supervisor.inputs import InterlockInputs
from cellward_edge.supervisor.signals import stale_signals

CELL_LOW_MARGIN_V = RECEIVER_MARGIN_V = 0.1
CELL_HIGH_MARGIN_V, CELL_PAST_LIMIT_V = 0.03, 0.05
CELL_SAG_V = 0.4  # below the mean; a sound cell that has only reached the steep part of its curve sags less
CELL_HOT_MARGIN_K = 5.0
POWER_TOLERANCE = 0.25
CIRCUIT_FLOWING_A = 0.2  # the discharge circuit counts as on above this current
CIRCUIT_WARMS_S = 300.0  # its temperature reading must change within this time under load


class Reaction(IntEnum):
    """What happens when an interlock trips, from the mildest to the gravest."""

    RECOVER = 1
    """Keep that load off and recover: level the packs, and recharge the vehicle."""
    RELEASE = 2
    """End all commands at once. The vehicle's own charging takes over."""
    LATCH = 3
    """Release, raise the alarm, and command nothing more until an operator clears it."""


@dataclass(frozen=True)
class Interlock:
    """A condition, `trips`, that causes the reaction once it has held for `delay_s`. `threshold` describes it."""

    name: str
    threshold: str
    delay_s: float
    reaction: Reaction
    trips: Callable[[InterlockInputs], bool]
    compares: bool = False
    """Whether it compares signals that arrive at different moments. The slowest one's period then adds to the delay."""
    at_once: bool = False
    """Whether it is watched even before all signals have arrived. A latching interlock always is."""

    @property
    def voids_commissioning(self) -> bool:
        """Whether a trip contradicts what commissioning showed of the sensors, the circuit or the charger."""
        return self.compares or self.trips in (charger_fault, _circuit_unseen)


def _is_on(name: str) -> Callable[[InterlockInputs], bool]:
    return lambda inputs: inputs.readings.was_on(name)


def _is_on_now(name: str) -> Callable[[InterlockInputs], bool]:
    return lambda inputs: inputs.readings.is_fresh(name) and inputs.readings.was_on(name)


charger_fault = _is_on("charger_fault")


def _plug_pulled(inputs: InterlockInputs) -> bool:
    return inputs.abilities.charge_source == "plug" and not inputs.readings.is_on("plugged")


def _cell_low(inputs: InterlockInputs) -> bool:
    return any(low_v < inputs.limits.v_min + CELL_LOW_MARGIN_V for low_v in inputs.of(inputs.giving, "cell_min_v"))


def _cell_sags(inputs: InterlockInputs) -> bool:
    """Detect a weak cell. Under load it would pass for an empty pack, and in a recharge it has an internal short."""
    means_v = [inputs.readings.latest("voltage_v", pack.pack) / pack.series for pack in inputs.packs]
    lows_v = inputs.of(inputs.packs, "cell_min_v")
    sags = any(mean_v - low_v > CELL_SAG_V for mean_v, low_v in zip(means_v, lows_v, strict=True))
    return sags and (inputs.sent.loading or bool(inputs.sent.charge_to_soc))


def _cell_high(inputs: InterlockInputs) -> bool:
    return any(high_v > inputs.limits.v_max + CELL_HIGH_MARGIN_V for high_v in inputs.readings.each("cell_max_v"))


def _receiver_full(inputs: InterlockInputs) -> bool:
    """Detect a nearly full receiving pack. In a transfer, no charger's regulation protects its cells."""
    return any(high_v > inputs.limits.v_max - RECEIVER_MARGIN_V for high_v in inputs.of(inputs.receiving, "cell_max_v"))


def _cell_temperature(inputs: InterlockInputs) -> bool:
    coldest_c, hottest_c = inputs.limits.temperature_min_c, inputs.limits.temperature_max_c - CELL_HOT_MARGIN_K
    return not all(coldest_c <= cell_c <= hottest_c for cell_c in inputs.temperatures_c)


def _cell_past_limit(inputs: InterlockInputs) -> bool:
    readings, limits = inputs.readings, inputs.limits
    return (
        any(low_v < limits.v_min - CELL_PAST_LIMIT_V for low_v in readings.each("cell_min_v"))
        or any(high_v > limits.v_max + CELL_PAST_LIMIT_V for high_v in readings.each("cell_max_v"))
        or any(cell_c > limits.temperature_max_c for cell_c in inputs.temperatures_c)
    )


def _current_mismatch(inputs: InterlockInputs) -> bool:
    abilities, sent, packs = inputs.abilities, inputs.sent, inputs.giving or inputs.packs
    volts = inputs.of(packs, "voltage_v")
    given_w = sum(amps * pack_v for amps, pack_v in zip(inputs.of(packs, "current_a"), volts, strict=True))
    slack_w = POWER_TOLERANCE * inputs.commanded_w + inputs.current_error_c_rate * packs[0].capacity_ah * sum(volts)
    charger_w = 0.0 if sent.hold_charger else sent.charge_share * abilities.charger_w
    least_w, most_w = inputs.commanded_w - (1 + POWER_TOLERANCE) * charger_w, inputs.commanded_w + abilities.standby_w
    if sent.circuit_on:  # a plain resistor draws less near empty, as its own sensor then shows
        asked_w, own_w = (
            sent.circuit_share * abilities.circuit_w,
            inputs.readings.latest("circuit_current_a") * volts[0],
        )
        at_least = (volts[0] / packs[0].series / inputs.limits.v_max) ** 2
        least_w -= max(0.0, asked_w - max(own_w, at_least * asked_w))
    return (sent.loading or sent.holding) and not least_w - slack_w <= given_w <= most_w + slack_w


def _circuit_unseen(inputs: InterlockInputs) -> bool:
    """Detect a discharge circuit that is on, while its own sensors show no current or no warming."""
    never_warmed = inputs.unchanged_circuit_c is not None and inputs.circuit_s > CIRCUIT_WARMS_S
    return inputs.sent.circuit_on and (never_warmed or inputs.readings.latest("circuit_current_a") <= CIRCUIT_FLOWING_A)


def circuit_disobeys(inputs: InterlockInputs) -> bool:
    """Detect a switch that is closed, or a current that flows, without a command."""
    readings, sent = inputs.readings, inputs.sent
    return readings.is_fresh("circuit_current_a") and (
        (readings.is_on("circuit_main_closed") and not sent.circuit_main)
        or (readings.is_on("circuit_backup_closed") and not sent.circuit_backup)
        or (readings.latest("circuit_current_a") > CIRCUIT_FLOWING_A and not sent.circuit_on)
    )


def _coolant(inputs: InterlockInputs) -> bool:
    return inputs.sent.circuit_on and inputs.readings.latest("coolant_lpm") < inputs.abilities.coolant_min_lpm


RECOVER, RELEASE, LATCH = Reaction
# fmt: off
INTERLOCKS = (
    Interlock("isolation fault", "the vehicle reports one", 0, LATCH, _is_on("isolation_fault")),
    Interlock("BMS fault", "the BMS reports one", 0, LATCH, _is_on("bms_fault")),
    Interlock("cell voltage low", "our load has brought a cell to within 0.1 V of its minimum", 0, LATCH, _cell_low),
    Interlock("weak cell", "under our load or charge, a cell is 0.4 V below its pack's mean", 0, LATCH, _cell_sags),
    Interlock("cell past its limit", "a cell is 0.05 V beyond its voltage limits, or above its temperature limit", 3,
              LATCH, _cell_past_limit),
    Interlock("circuit stuck", "a switch is closed, or current flows, without a command", 3, LATCH, circuit_disobeys,
              compares=True),
    Interlock("key on", "the key is on", 0, RELEASE, _is_on_now("key_on"), at_once=True),
    Interlock("motion", "the vehicle moves", 0, RELEASE, _is_on_now("speed_kmh"), at_once=True),
    Interlock("stale signals", "a watched signal has been missing for 2.5 of its periods", 0, RELEASE,
              lambda inputs: bool(stale_signals(inputs.readings, inputs.abilities))),
    Interlock("plug pulled", "the plug is out", 0, RELEASE, _plug_pulled),
    Interlock("charger fault", "the charger reports one", 5, RELEASE, charger_fault),
    Interlock("cell voltage high", "a cell is 0.03 V over its maximum", 0, RELEASE, _cell_high),
    Interlock("cell temperature", "a cell is within 5 K of its maximum, or below its minimum", 2, RELEASE,
              _cell_temperature),
    Interlock("low supply", "the low-voltage supply is below `supply_min_v`", 5, RELEASE,
              lambda inputs: inputs.readings.latest("supply_v") < inputs.abilities.supply_min_v),
    Interlock("voltages disagree", "under load, a pack's voltage does not fit its lowest and highest cell", 3, RELEASE,
              lambda inputs: inputs.sent.loading and any(pack.disagrees for pack in inputs.packs), compares=True),
    Interlock("frozen cell signal", "under load, a cell's voltage stands still while its pack's voltage or count moves",
              3, RELEASE, lambda inputs: inputs.sent.loading and any(pack.is_frozen for pack in inputs.packs),
              compares=True),
    Interlock("current mismatch", "under load or a hold, the pack's power is 25 % off the command, beyond what its "
              "sensor's error and the standing load explain", 5, RELEASE, _current_mismatch, compares=True),
    Interlock("hold budget", "the charger is held, and the time that was set aside to recharge has begun", 0, RELEASE,
              lambda inputs: inputs.sent.holding and inputs.left_s < inputs.budget.recharge_s),
    Interlock("receiving pack full", "while energy moves, a receiving cell is within 0.1 V of its maximum", 0, RECOVER,
              _receiver_full),
    Interlock("circuit temperature", "the circuit is above `circuit_max_c`", 2, RECOVER,
              lambda inputs: inputs.readings.latest("circuit_temperature_c") > inputs.abilities.circuit_max_c),
    Interlock("coolant", "the circuit is on with less flow than `coolant_min_lpm`", 3, RECOVER, _coolant),
    Interlock("circuit sensors", "the circuit is on, and shows no current, or no warming in its first 5 minutes", 3,
              RECOVER, _circuit_unseen),
    Interlock("charge budget", "more was taken from a pack than it could have held", 0, RECOVER,
              lambda inputs: any(pack.taken > inputs.budget.charge for pack in inputs.giving)),
    Interlock("energy budget", "more energy was commanded than the packs could have held", 0, RECOVER,
              lambda inputs: inputs.sent.loading and inputs.energy_wh > inputs.budget.energy_wh),
    Interlock("time budget", "a load has been on for longer than that energy can take", 0, RECOVER,
              lambda inputs: inputs.sent.loading and inputs.load_s > inputs.budget.load_s),
)
# fmt: on
