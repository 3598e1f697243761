"""The description of a simulated vehicle: its design and condition, its surroundings, and its defects."""

import math
from dataclasses import dataclass, field

from cellward.calibration.abilities import Abilities
from cellward_sim.chemistry import LFP, Chemistry

# A bus that is equipped for calibration, and that its maker caps at 85 %.
BUS = Abilities(
    charge_source="plug",
    charger_w=100_000,
    max_soc=0.85,
    circuit_w=40_000,
    opens_contactors=True,
    balances=True,
    heater_k_per_h=8,
)

# An unmodified bus, which has no discharge circuit.
STOCK = Abilities(charge_source="plug", charger_w=100_000, heater_k_per_h=8)


@dataclass(frozen=True)
class VehicleSpec:
    """The design and the initial condition of a simulated vehicle. Capacity and sensor errors are per pack."""

    chemistry: Chemistry = LFP
    series: int = 192
    capacity_ah: float = 400.0
    """The nameplate capacity."""
    packs: int = 1
    abilities: Abilities = BUS
    """What the vehicle's equipment really does. The agent's profile may state something else."""
    rated_at_cell_v: float | None = None
    """For a discharge circuit that is a plain resistor: the cell voltage at which it draws its rated power."""
    charger_resume_s: float = 0.0
    """How long the charger takes to deliver current again after a pause."""
    standing_w: float = 0.0
    """The auxiliary load whenever the vehicle is awake, even with the traction contactors open."""
    cycling_w: float = 0.0
    """A further load for six minutes of each hour, such as an air compressor."""
    supply_batteries: int = 1
    """The number of 12 V batteries in series in the low-voltage supply."""
    window: tuple[float, float] = (0.0, 1.0)
    """The cells' SOC at the display's 0 % and 100 %."""
    enforces_limits: bool = True
    """The charger and the drive keep the cells within their voltage limits."""
    usual_soc: float = 0.85
    """The displayed SOC at which the vehicle ends an ordinary charge."""
    soc: float = 0.6
    """The cells' true SOC at the start."""
    bms_error: float = 0.0
    """The displayed SOC minus the true SOC at the start."""
    bms_errors_apart: float = 0.0
    """The difference in `bms_error` between one pack and the next."""
    material_fraction: float = 1.0
    """The fraction of active material that is left. It scales the capacity, and does not change the OCV curve."""
    lithium_lost: float = 0.0
    """The fraction of lithium inventory that is lost. It reduces the capacity further, and changes the OCV curve."""
    curve_shift: float = 0.0
    """How far the middle of the OCV curve lies from the data sheet's, in SOC."""
    curve_offset_v: float = 0.0
    """How far the middle of the OCV curve lies above the data sheet's."""
    knee_shift: float = 0.0
    """How much more SOC lies below the lower knee of the OCV curve than on the data sheet."""
    resistance_share: float = 1.0
    """The ratio of the cells' resistance to a new cell's."""
    imbalance: float = 0.01
    """The largest SOC difference between the cells of a pack. Each pack draws between half and all of it."""
    weak_cell: float = 0.0
    """The fraction of its capacity that one cell has lost. Its resistance has risen by five times this fraction."""
    ambient_c: float = 15.0
    cell_c: float | None = None
    """The cell temperature at the start. None means the ambient temperature."""
    current_offset_c: float = 0.001
    """The current sensor's offset at 25 °C, as a C-rate."""
    current_gain_error: float = 0.004
    voltage_offset_v: float = 0.001
    """The offset of the cell voltage sensors. The pack voltage reads half of it per cell."""
    pack_voltage_error: float = 0.0
    """The gain error of the pack voltage sensor, as a fraction."""
    voltage_step_v: float = 0.0
    """The resolution with which the BMS sends the pack voltage, if it is coarser than the DBC's."""
    stale_capacity: bool = False
    """The BMS uses the nameplate capacity for coulomb counting, however far the pack has aged."""
    masks_offset: bool = False
    """With the contactors open the BMS sends a current of exactly 0, which hides its sensor's offset."""
    corrects_itself: bool = False
    """The BMS also resets its SOC at empty, and after a rest on a steep part of the OCV curve."""
    rest_margin_v: float = 0.0
    """The BMS resets its SOC after a rest only if the OCV curve is steep this far to both sides of the voltage."""
    corrects_at_full: bool = True
    """The BMS resets its SOC to 100 % at the end of a full charge."""
    stops_at_shown_full: bool = False
    """A charge ends when the BMS shows 100 %, even if the cells are not full."""
    sleeps_after_s: float = 120.0
    periods_s: dict[str, float] = field(default_factory=dict)
    """The periods of slow messages, by name without the pack number. `Temperatures` is sent only if it is listed."""
    stock: bool = False
    """The vehicle is unmodified: it sends J1939 and accepts no commands, so its gateway is listen-only."""
    seed: int = 0

    @property
    def has_plug(self) -> bool:
        return self.abilities.charge_source == "plug"

    @property
    def slowest_period_s(self) -> float:
        return max(self.periods_s.values(), default=0.0)


@dataclass(slots=True)
class Surroundings:
    """The inputs that the driver, the depot and the weather give a vehicle. The caller sets them between steps."""

    key_on: bool = False
    speed_kmh: float = 0.0
    drive_w: float = 0.0
    """The power that the drive demands. It is negative for regeneration."""
    plugged: bool = False
    ambient_c: float = 15.0
    mass_kg: float = 15_000.0
    route: int = 0
    driver_request: int = 0
    """The value of the DBC signal `DriverRequest`, with which a driver requests or cancels a calibration."""
    charge_to_full: bool = False
    """The depot has lifted the vehicle's usual charge limit."""


@dataclass(slots=True)
class Defects:
    """The faults that a vehicle has at present. The defaults describe a sound vehicle."""

    isolation: bool = False
    bms: bool = False
    soc: bool = False
    """This field, `isolation` and `bms` are the fault flags that the vehicle reports."""
    main_welded: bool = False
    backup_welded: bool = False
    pump_failed: bool = False
    cooler_fouling: float = 1.0
    """The factor on the discharge circuit's normal temperature rise."""
    circuit_gain: float = 1.0
    """The ratio of the discharge circuit's real power to the commanded power."""
    main_dead: bool = False
    """The circuit's main switch does not close. Each other `_dead` field likewise disables its part."""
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
    """The fraction of its rated power that the charger can deliver. At 0 it reports a fault."""
    longest_pause_s: float = math.inf
    """After a longer pause the charger ends its session without reporting a fault, as an unfamiliar one may."""
    stuck_signals: set[str] = field(default_factory=set)
    """The signals that keep their last value, each written as "Message.Signal"."""
    flickers: bool = False
    """A stuck cell voltage goes on changing in its last digits."""
    drifting_signals: dict[str, float] = field(default_factory=dict)
    """The drift of each signal per hour, in its unit on the bus."""
    silent_messages: set[str] = field(default_factory=set)
    trouble_codes: list[tuple[int, int]] = field(default_factory=list)
    """The active J1939 trouble codes, each as its SPN and FMI."""

    @property
    def coulomb_counter_drifts(self) -> bool:
        """Whether a fault makes the BMS's SOC drift, directly or through its current sensor."""
        return any(name.startswith("Pack") and name.endswith((".Soc", ".Current")) for name in self.drifting_signals)
