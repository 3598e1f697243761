"""What a simulated vehicle is, what the world does to it, and what can break."""

import math
from dataclasses import dataclass, field

from cellward.calibration.abilities import Abilities
from cellward_sim.chemistry import LFP, Chemistry

BUS = Abilities(
    charge_source="plug",
    charger_w=100_000,
    max_soc=0.85,
    circuit_w=40_000,
    opens_contactors=True,
    balances=True,
    heater_k_per_h=8,
)

STOCK = Abilities(charge_source="plug", charger_w=100_000, heater_k_per_h=8)


@dataclass(frozen=True)
class VehicleSpec:
    """Capacity and sensor errors are each pack's."""

    chemistry: Chemistry = LFP
    series: int = 192
    capacity_ah: float = 400.0
    packs: int = 1
    abilities: Abilities = BUS
    """What its equipment really does. A profile may say otherwise."""
    rated_at_cell_v: float | None = None
    """Set if the circuit is a plain resistor, whose power goes with the square of the voltage."""
    charger_resume_s: float = 0.0
    """After a pause."""
    standing_w: float = 0.0
    """What it draws whenever it is awake, also with the traction contactors open."""
    cycling_w: float = 0.0
    """A further load for six minutes of each hour, such as an air compressor."""
    supply_batteries: int = 1
    """Of 12 V, in series."""
    window: tuple[float, float] = (0.0, 1.0)
    """The cells' SOC at the display's 0 % and 100 %."""
    enforces_limits: bool = True
    """The charger and the drive keep the cells within their voltage limits."""
    usual_soc: float = 0.85
    """What the vehicle charges to by itself."""
    soc: float = 0.6
    bms_error: float = 0.0
    bms_errors_apart: float = 0.0
    """Between one pack's BMS and the next."""
    material_fraction: float = 1.0
    lithium_lost: float = 0.0
    """A further loss of capacity, as a share, which also changes the curve."""
    curve_shift: float = 0.0
    """How far the middle of the cells' curve lies from the data sheet's, in SOC, and `curve_offset_v` in volts."""
    curve_offset_v: float = 0.0
    knee_shift: float = 0.0
    """How much more charge lies below the lower knee than on the data sheet."""
    resistance_share: float = 1.0
    imbalance: float = 0.01
    weak_cell: float = 0.0
    """The share of its capacity that one cell has lost. Its resistance has risen five times as much."""
    ambient_c: float = 15.0
    cell_c: float | None = None
    current_offset_c: float = 0.001
    current_gain_error: float = 0.004
    voltage_offset_v: float = 0.001
    pack_voltage_error: float = 0.0
    """Of the pack's own sensor, as a fraction."""
    voltage_step_v: float = 0.0
    """The steps in which the BMS sends the pack's current and voltage, if they are coarser than the DBC's."""
    stale_capacity: bool = False
    """The BMS counts with the nameplate."""
    masks_offset: bool = False
    """With the contactors open the BMS sends a current of exactly 0, which hides its sensor's offset."""
    corrects_itself: bool = False
    """Besides at full, the BMS resets its count at empty, and after a rest on a steep part."""
    rest_margin_v: float = 0.0
    """The curve must be steep this far to both sides of a rested voltage, or the BMS leaves its count alone."""
    corrects_at_full: bool = True
    stops_at_shown_full: bool = False
    """Its charge ends when the BMS shows 100 %, whatever the cells say."""
    sleeps_after_s: float = 120.0
    periods_s: dict[str, float] = field(default_factory=dict)
    """Of the messages that are sent seldom, by their name without a number. Only then is `Temperatures` sent."""
    stock: bool = False
    """As it is sold: it speaks J1939, and takes no command."""
    seed: int = 0

    @property
    def has_plug(self) -> bool:
        return self.abilities.charge_source == "plug"

    @property
    def slowest_period_s(self) -> float:
        return max(self.periods_s.values(), default=0.0)


@dataclass(slots=True)
class Surroundings:
    key_on: bool = False
    speed_kmh: float = 0.0
    drive_w: float = 0.0
    plugged: bool = False
    ambient_c: float = 15.0
    mass_kg: float = 15_000.0
    route: int = 0
    driver_request: int = 0
    charge_to_full: bool = False
    """The depot has lifted the vehicle's usual limit."""


@dataclass(slots=True)
class Defects:
    isolation: bool = False
    bms: bool = False
    soc: bool = False
    main_welded: bool = False
    backup_welded: bool = False
    pump_failed: bool = False
    cooler_fouling: float = 1.0
    """Times the circuit's usual temperature rise."""
    circuit_gain: float = 1.0
    """Times the power that the circuit was asked for."""
    main_dead: bool = False
    """It does not close. Likewise `backup_dead`, and the traction contactors with `contactors_dead`."""
    backup_dead: bool = False
    contactors_dead: bool = False
    split_dead: bool = False
    join_dead: bool = False
    transfer_dead: bool = False
    heater_dead: bool = False
    drain_w: float = 0.0
    """A load that nobody commands, such as a cab heater that stays on."""
    converter_failed: bool = False
    charger_fraction: float = 1.0
    longest_pause_s: float = math.inf
    """Of a charger that is not the usual one. It ends its session without reporting a fault."""
    stuck_signals: set[str] = field(default_factory=set)
    """As "Message.Signal"."""
    flickers: bool = False
    """A stuck cell voltage goes on changing in its last digits."""
    drifting_signals: dict[str, float] = field(default_factory=dict)
    """By how much each moves in an hour, in its unit on the bus."""
    silent_messages: set[str] = field(default_factory=set)
    trouble_codes: list[tuple[int, int]] = field(default_factory=list)
    """The SPN and FMI of each, on J1939."""

    @property
    def coulomb_counter_drifts(self) -> bool:
        """The BMS's own count runs away."""
        return any(name.startswith("Pack") and name.endswith((".Soc", ".Current")) for name in self.drifting_signals)
