"""What travels over MQTT, under `cellward/v1/<vehicle>/`.

`desired` (cloud to vehicle, retained) is state; `events` (vehicle to cloud) are numbered facts; `ack`
(cloud to vehicle) says which of those are committed. `model` (cloud to vehicle) carries a packed cell model.
Readers ignore keys that they do not know.
Times are seconds since 1970, UTC.
"""

import re
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, StringConstraints, field_validator

from cellward.calibration.abilities import Abilities
from cellward.calibration.battery import Battery
from cellward.calibration.plan import Method
from cellward.cell.type_prior import TypePrior

ROOT = "cellward/v1"
MAX_MESSAGE_BYTES = 256_000
MAX_BATCH_EVENTS = 100
MAX_TROUBLE_CODES, MAX_ODD_CELLS, MAX_PROBLEMS = 20, 4, 5
MAX_OTHER_INSTANCES, MAX_PACKS = 3, 32
CLOCK_WITHIN_S = 300.0
SHORT_AT_DEPARTURE = 0.02  # of SOC, below what was booked
NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$"  # nothing that means something in a topic or a URL

Name = Annotated[str, StringConstraints(pattern=NAME_PATTERN)]
Text = Annotated[str, StringConstraints(max_length=2000, pattern=r"^[^\x00]*$")]
Soc = Annotated[float, Field(ge=0, le=1)]
Unclipped = Annotated[float, Field(gt=-1e6, lt=1e6)]
Positive = Annotated[float, Field(gt=1e-6, lt=1e9)]
LAST_INSTANT = 1e10
Instant = Annotated[float, Field(ge=0, lt=LAST_INSTANT)]
Activity = Literal["in_use", "parked", "charging", "asleep", "silent"]
Count = Annotated[int, Field(ge=0, lt=2**62)]
Channel = Literal["desired", "events", "ack", "model"]


def topic(vehicle: str, channel: Channel) -> str:
    return f"{ROOT}/{vehicle}/{channel}"


def vehicle_of(topic_name: str) -> str | None:
    name = topic_name.removeprefix(f"{ROOT}/").partition("/")[0]
    return name if re.fullmatch(NAME_PATTERN, name) else None


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class Booking(Message):
    """A window that the cloud grants. The vehicle decides whether and when to use it."""

    id: Name
    start: Instant
    ready_by: Instant
    ready_soc: Soc
    method: Method
    """The most costly one that is allowed; a cheaper one is used if it serves."""
    measure_capacity: bool = False
    full_charge_barred: bool = False
    """The depot allows no charge to the top, however cheap."""
    commissioning: bool = False
    """A commissioning run, and no calibration. It is booked only for an agent that `can_commission`."""


class Answer(Message):
    token: Count
    stands: bool


class Question(Message):
    """Whether a booking may begin now. A vehicle asks before it starts one that lowers its charge."""

    token: Count
    """New with each asking, so that a late answer cannot pass for a fresh one."""
    booking: Booking

    def answer(self, wanted: list[Booking], now: float) -> Answer:
        """By the cloud's bookings and the cloud's clock."""
        is_open = self.booking.start - CLOCK_WITHIN_S <= now < self.booking.ready_by
        return Answer(token=self.token, stands=is_open and self.booking in wanted)


class ModelReference(Message):
    version: Count
    sha256: str = Field(pattern="^[0-9a-f]{64}$")
    """Of the packed model, as it comes on the `model` topic."""


class Desired(Message):
    v: Literal[1] = 1
    revision: Count
    bookings: list[Booking] = Field([], max_length=50)
    """A booking that is no longer listed is cancelled, even while it runs."""
    cleared_alarm: Name | None = None
    model: ModelReference | None = None
    """None is the profile's own."""
    resync: Count = 0
    """A new value says that the cloud may have lost events, and asks for the latest records again."""
    certificate: Text | None = None
    """The vehicle's renewed one, for the key that it has."""
    pack_swapped_at: Instant | None = None
    """What the agent had learned before this time is of another pack."""
    type_prior: TypePrior | None = None
    """What the other vehicles of its type have learned."""


class CellLimits(Message):
    v_min: float
    v_max: float
    temperature_max_c: float


class Ratings(Message):
    """By the vehicle's profile."""

    cell_ah: Positive
    """The capacity of the cell that its model describes."""
    max_discharge_a: Positive
    """Of all its packs together. Likewise `max_charge_a`."""
    max_charge_a: Positive


class Warranty(Message):
    """The maker's conditions for a type of pack."""

    health: float | None = Field(None, ge=0.1, le=1)
    """The fraction of the nameplate's capacity that is warranted."""
    years: float | None = Field(None, gt=0, le=100)
    distance_km: float | None = Field(None, gt=0)
    throughput_kwh: float | None = Field(None, gt=0)
    """Discharged."""


class Commissioning(Message):
    """What a vehicle and its charger have shown in a commissioning run. A value is absent if it was not shown."""

    at: Instant
    profile: Name
    """A digest of the profile that it was made with."""
    failure: Text | None = None
    """Why it did not pass, or no longer holds."""
    note: Text | None = None
    charger_w: NonNegativeFloat | None = None
    stops_at_soc: Soc | None = None
    """What the display showed when the charge ended."""
    supply_v: NonNegativeFloat | None = None
    pack_voltage_errors: list[Annotated[float, Field(gt=-1, lt=1)]] | None = Field(None, max_length=MAX_PACKS)
    """Of each pack's sensor against its cells' sensors, as a fraction."""
    model_miss_v: float | None = None
    """How far a rested cell lay outside what the cell model allows near the displayed SOC."""
    switches: bool | None = None
    """Each of the circuit's two has stopped the current alone."""
    circuit_w: NonNegativeFloat | None = None
    helper_load_w: NonNegativeFloat | None = None
    transfer_w: NonNegativeFloat | None = None
    standing_w: NonNegativeFloat | None = None
    """The most that the parked vehicle drew. The next is the most with its traction contactors open."""
    standing_open_w: NonNegativeFloat | None = None
    hold_s: NonNegativeFloat | None = None
    """The longest pause after which the charger came back, and the longest that it took to."""
    resume_s: NonNegativeFloat | None = None

    @property
    def passed(self) -> bool:
        return self.failure is None


class Description(Message):
    """Sent at start-up, and whenever it has changed."""

    kind: Literal["description"] = "description"
    at: Instant
    vehicle_type: Name = "default"
    shadow: bool
    """It cannot command a calibration."""
    shadow_reason: Text | None = None
    advises: bool = False
    """It sends SOC and limits on CAN. With `shadow`, that is all that it sends."""
    supervised: bool = False
    """What it sends passes a supervisor. An agent that transmits without one is due for an upgrade."""
    abilities: Abilities
    """With the values that commissioning has measured, while that holds."""
    can_commission: bool = False
    commissioning: Commissioning | None = None
    """The latest."""
    battery: Battery
    new_capacity_ah: NonNegativeFloat
    charging_w: NonNegativeFloat | None = None
    """The power of its usual charges, once one has been seen."""
    cell_limits: CellLimits | None = None
    ratings: Ratings | None = None
    """An agent that gives them also takes an SOP table without a model."""
    model_digest: Name | None = None
    """Vehicles of a type that have the same one can share a prior."""
    learned: TypePrior | None = None
    """For the others of its type."""
    warranty: Warranty | None = None
    software: Text | None = None
    """The agent's version."""
    profile: Name | None = None
    """A digest of its profile."""
    problems: list[Text] = Field([], max_length=MAX_PROBLEMS)
    """Of the installation, for its integrator to mend."""

    @field_validator("abilities", mode="before")
    @classmethod
    def _known_abilities(cls, given: object) -> object:
        """In a profile an unknown key is a typing mistake. Here it is from a later agent."""
        return {key: given[key] for key in given if key in Abilities.model_fields} if isinstance(given, dict) else given


class ReferencePointReport(Message):
    """A moment at which a pack's SOC was known without counting, and what had been said of it just before."""

    at: Instant
    pack: Count
    kind: Literal["full_charge", "rest", "calibration"]
    soc: Soc
    error: NonNegativeFloat
    factor: Name
    """What set that error: one of the four factors of a rest's bound, or `stated`."""
    foretold: Unclipped
    """Not clipped: a count that has run ahead foretells more than 1. Likewise `bms_soc`."""
    foretold_low: Unclipped
    foretold_high: Unclipped
    bms_soc: Unclipped | None = None
    held: bool
    below: NonNegativeFloat | None = None
    """The four-factor bound of the reading on its lower side, and `below_factor` what set it. Likewise above."""
    below_factor: Name | None = None
    above: NonNegativeFloat | None = None
    above_factor: Name | None = None


class TroubleCode(Message):
    """An active code of J1939's DM1."""

    source: int = Field(ge=0, le=255)
    spn: int = Field(ge=0, lt=2**19)
    fmi: int = Field(ge=0, le=31)
    effect: Literal["calibrate", "bar"] | None = None
    """What the vehicle's profile makes of it."""
    red_stop_lamp: Literal[True] | None = None
    """Its sender has lit that lamp. With an SPN of 0, it gives no code for that."""

    def __str__(self) -> str:
        parts = [f"SPN {self.spn}, FMI {self.fmi}"] * bool(self.spn) + ["the red stop lamp"] * bool(self.red_stop_lamp)
        return f"{' and '.join(parts)}, from 0x{self.source:02X}"


class Extremes(Message):
    """What the cells reached since the last status, for more than a moment."""

    cell_min_v: float | None = None
    cell_max_v: float | None = None
    cell_max_c: float | None = None


class OddCell(Message):
    """A cell whose voltage departs from the median cell's."""

    pack: Count = 0
    number: Count
    condition: Literal["rest", "load"]
    difference_v: Unclipped
    """Over its latest days. Under load, it is what a discharge at 1 C adds."""
    furthest_v: Unclipped
    earlier_v: Unclipped | None = None
    """At the start of the `days` for which it has been followed; 0 if it was then like the others."""
    days: Count


class Stamped(Message):
    time_unsure: Literal[True] | None = None
    """It was stamped in an earlier boot, by a clock that was wrong or that nothing vouched for."""


class Status(Stamped):
    kind: Literal["status"] = "status"
    at: Instant
    measured_at: Instant | None = None
    """When the figures were last measured, if the bus is quiet now."""
    activity: Activity
    soc: Soc
    soc_low: Soc
    soc_high: Soc
    bms_soc: Soc | None = None
    capacity_ah: NonNegativeFloat
    capacity_low_ah: NonNegativeFloat
    capacity_high_ah: NonNegativeFloat
    resistance_share: NonNegativeFloat | None = None
    discharge_limit_w: NonNegativeFloat
    charge_limit_w: NonNegativeFloat
    limit_cause: Name | None = None
    """What sets the discharge limit: `voltage`, `current`, `soc`, `temperature`, or an SOP `table`."""
    limit_by_trial: bool | None = None
    """The model on trial sets it."""
    cell_c: float | None = None
    ambient_c: float | None = None
    cell_min_v: float | None = None
    faults: list[Name] = Field([], max_length=20)
    revision: Count = 0
    """Of the latest desired state that the vehicle has taken in."""
    phase: Name | None = None
    alarm: Name | None = None
    """The name of the standing alarm, by which an operator clears it."""
    alarm_reason: Text | None = None
    question: Question | None = None
    """The acknowledgement answers it."""
    model_version: Count | None = None
    """Of the published model that is in use."""
    model_lacking: Count | None = None
    """The version that is assigned and has not arrived; the cloud answers on `model`."""
    model_on_trial: Count | None = None
    """The version that runs beside the one in use, until it has done as well on this pack."""
    model_refusal: Text | None = None
    dropped_events: Count = 0
    """How many this stream's full outbox has dropped so far."""
    advised_soc: Soc | None = None
    """What the vehicle should show, while we are trusted and know better than its BMS."""
    steered_by: float | None = None
    """How far we have moved the SOC that the vehicle shows, since its BMS was last calibrated or full."""
    trusted_for_s: NonNegativeFloat | None = None
    """How long our track record still holds without a further anchor; 0 if it has not earned trust."""
    curable_doubt: Soc | None = None
    """The part of the interval's half-width that an anchor would remove. The rest is doubt about the capacity."""
    capacity_method: Name | None = None
    """How it was last measured: `rests`, `swing` or `deep_charge`."""
    capacity_measured: bool | None = None
    """Between anchors. Otherwise it is judged from the voltage curve and the nameplate."""
    imbalance_ah: NonNegativeFloat | None = None
    cell_max_v: float | None = None
    anchors: list[ReferencePointReport] = Field([], max_length=MAX_PACKS)
    """Those since the last status."""
    trouble_codes: list[TroubleCode] | None = Field(None, max_length=MAX_TROUBLE_CODES)
    """None if the vehicle sends no DM1."""
    plugged: bool | None = None
    balancing: bool | None = None
    """Its BMS is balancing its cells."""
    odometer_km: NonNegativeFloat | None = None
    charging_w: NonNegativeFloat | None = None
    """While it charges."""
    extremes: Extremes | None = None
    since_full_s: NonNegativeFloat | None = None
    """Since the latest full charge that the cells' voltage has proved."""
    bms_corrected: bool | None = None
    """Whether the BMS was right after that charge."""
    departure_soc: Soc | None = None
    """While a run recharges: the SOC at the end of the window, at the power that the charger now gives."""
    since_capacity_s: NonNegativeFloat | None = None
    """Since the capacity was last measured."""
    bms_offset: Unclipped | None = None
    """What the BMS would show too much without our correction, at the SOC of the latest reference point."""
    bms_drift_per_day: Unclipped | None = None
    """Between its latest full charges and calibrations."""
    own_drift_per_day: NonNegativeFloat | None = None
    """A 95 % bound on how fast our own estimate went wrong between them."""
    follows_estimate: bool | None = None
    """The displayed SOC is being corrected to our estimate."""
    odd_cells: list[OddCell] | None = Field(None, max_length=MAX_ODD_CELLS)


class Trip(Stamped):
    """From key on to key off."""

    kind: Literal["trip"] = "trip"
    at: Instant
    start: Instant
    distance_km: NonNegativeFloat | None = None
    energy_kwh: float
    start_soc: Soc
    end_soc: Soc
    bms_swing: float | None = None
    """The fall of the SOC that the vehicle shows."""
    ambient_c: float | None = None
    mass_kg: float | None = None
    route: Text | None = None


class Measurement(Message):
    pack: Count
    soc: Soc
    error: NonNegativeFloat
    cell_min_v: float
    cell_max_v: float
    cell_c: float
    rested_s: NonNegativeFloat
    estimate_before: Soc
    bms_before: Soc | None = None
    capacity_ah: NonNegativeFloat
    current_offset_a: float
    bms_error: float | None = None
    """At a full charge: how far the BMS's count lay above the truth. Its display stops at 100 %, and hides that."""

    @property
    def display_error(self) -> float | None:
        """How far the displayed SOC lay above the truth. None if the vehicle displays none."""
        if self.bms_error is not None:
            return self.bms_error
        return None if self.bms_before is None else self.bms_before - self.soc


class Progress(Stamped):
    """A booking's step through its life cycle. The last one is the calibration's record."""

    kind: Literal["progress"] = "progress"
    at: Instant
    booking: Booking
    state: Literal["accepted", "running", "done", "aborted", "missed", "cancelled"]
    origin: Literal["cloud", "driver", "vehicle"]
    reason: Text
    driver_cancelled: bool = False
    method: Method | None = None
    best_s: NonNegativeFloat | None = None
    worst_s: NonNegativeFloat | None = None
    burned_kwh: NonNegativeFloat = 0.0
    measurements: list[Measurement] = Field([], max_length=MAX_PACKS)
    bms_corrected: bool | None = None
    """From an agent that only listens: whether the BMS was right after the full charge."""


Event = Annotated[Description | Status | Trip | Progress, Field(discriminator="kind")]


class Numbered(Message):
    seq: Count
    event: Event


class Batch(Message):
    v: Literal[1] = 1
    stream: Name
    """Changes when the vehicle's outbox is made anew, so that numbers may start again."""
    sent_at: Instant | None = None
    """By the vehicle's clock. If that is far off, nothing is stored, and the acknowledgement sets it."""
    instance: Name | None = None
    """New with each start of the agent."""
    other_instances: list[Name] = Field([], max_length=MAX_OTHER_INSTANCES)
    """Those whose acknowledgements it has heard. Two that have heard each other run at once, so one is a clone."""
    events: list[Numbered] = Field(min_length=1, max_length=MAX_BATCH_EVENTS)


class Ack(Message):
    v: Literal[1] = 1
    stream: Name
    instance: Name | None = None
    """The batch's."""
    up_to: Count
    at: Instant | None = None
    """By the cloud's clock."""
    answer: Answer | None = None
    """To the question in the vehicle's latest status."""
