"""The messages between a vehicle and the cloud, on the MQTT topics under `cellward/v1/<vehicle>/`.

`desired` (cloud to vehicle, retained) is the state that the cloud wants. `events` (vehicle to cloud) are numbered
reports, and `ack` (cloud to vehicle) says which of them are stored. `model` (cloud to vehicle) carries a compressed
cell model.

Readers ignore keys that they do not know. Times are seconds since 1970, UTC. An SOC is a fraction, discharge current is
positive, and packs are numbered from 0.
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
CLOCK_WITHIN_S = 300.0  # how far a vehicle's clock may be from the cloud's
SHORT_AT_DEPARTURE = 0.02  # a vehicle this far below its booked SOC counts as short of charge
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
    """A time window for a calibration, which the cloud grants. The vehicle decides whether and when to use it."""

    id: Name
    """The booking's ID. A vehicle never runs the same ID twice."""
    start: Instant
    """The earliest time at which the calibration may begin."""
    ready_by: Instant
    """The time by which the vehicle must be ready for service."""
    ready_soc: Soc
    """The SOC that the vehicle must have at `ready_by`."""
    method: Method
    """The most costly method that is allowed. The vehicle uses a cheaper one if that is enough."""
    measure_capacity: bool = False
    """Whether to measure the capacity too, by a low reference point followed by a full charge."""
    full_charge_barred: bool = False
    """Whether the depot forbids a full charge, even where that would be the cheapest method."""
    commissioning: bool = False
    """Whether this is a commissioning run and not a calibration. It needs an agent that `can_commission`."""


class Answer(Message):
    """The cloud's answer to a vehicle's question whether a booking may begin."""

    token: Count
    """The `token` of the question that is answered."""
    stands: bool
    """Whether the booking is unchanged and its window is open. That permits one start, within five minutes."""


class Question(Message):
    """A vehicle's question whether a booking may begin now. It asks before any run that may discharge it."""

    token: Count
    """A number that is new for each question, so that a late answer cannot pass for a fresh one."""
    booking: Booking
    """The vehicle's copy of the booking."""

    def answer(self, wanted: list[Booking], now: float) -> Answer:
        """Answer the question from the bookings that the cloud wants, by the cloud's clock."""
        is_open = self.booking.start - CLOCK_WITHIN_S <= now < self.booking.ready_by
        return Answer(token=self.token, stands=is_open and self.booking in wanted)


class ModelReference(Message):
    """Identifies a published cell model."""

    version: Count
    """The model's version number in the cloud."""
    sha256: str = Field(pattern="^[0-9a-f]{64}$")
    """The SHA-256 digest of the compressed model, as it comes on the `model` topic."""


class Desired(Message):
    """Everything that the cloud currently wants of one vehicle."""

    v: Literal[1] = 1
    """The protocol's version."""
    revision: Count
    """A number that rises with each change. A vehicle ignores a revision that is not newer than its last."""
    bookings: list[Booking] = Field([], max_length=50)
    """The vehicle's bookings. One that is dropped from this list is cancelled, even while it runs."""
    cleared_alarm: Name | None = None
    """The name of the alarm that an operator has cleared, as the status gave it in `alarm`."""
    model: ModelReference | None = None
    """The cell model that the vehicle should use. If it is absent, the vehicle uses its profile's own."""
    resync: Count = 0
    """A new value means that the cloud may have lost events, and asks for the description and the latest records."""
    certificate: Text | None = None
    """A renewed certificate for the key that the vehicle already has."""
    pack_swapped_at: Instant | None = None
    """When the pack was replaced. What the agent learned before this time is of the old pack."""
    type_prior: TypePrior | None = None
    """What the other vehicles of the same type have learned about their packs."""


class CellLimits(Message):
    """The voltage and temperature limits of one cell, from which the cloud derives its alerts."""

    v_min: float
    v_max: float
    temperature_max_c: float


class Ratings(Message):
    """The battery's ratings, by the vehicle's profile."""

    cell_ah: Positive
    """The capacity of the cell that the profile's cell model describes."""
    max_discharge_a: Positive
    """The largest discharge current of all packs together."""
    max_charge_a: Positive
    """The largest charge current of all packs together."""


class Warranty(Message):
    """The maker's warranty conditions for a type of pack."""

    health: float | None = Field(None, ge=0.1, le=1)
    """The state of health that is warranted, as a fraction of the nameplate capacity.

    Without it, the finding `health_low` uses 70 %.
    """
    years: float | None = Field(None, gt=0, le=100)
    """The length of the warranty, in years from the pack's date in service."""
    distance_km: float | None = Field(None, gt=0)
    """The distance that the warranty covers, in km by the odometer."""
    throughput_kwh: float | None = Field(None, gt=0)
    """The discharged energy that the warranty covers, in kWh."""


class Commissioning(Message):
    """What a commissioning run has measured of a vehicle and its charger. A value that was not measured is absent."""

    at: Instant
    profile: Name
    """A digest of the profile with which the run was made. A changed profile voids the record."""
    failure: Text | None = None
    """Why the run did not pass, or why its record has become void. It is absent while the record is valid."""
    note: Text | None = None
    """A remark on the run that does not make it fail."""
    charger_w: NonNegativeFloat | None = None
    """The charger's measured power."""
    stops_at_soc: Soc | None = None
    """The displayed SOC at which the charge ended."""
    supply_v: NonNegativeFloat | None = None
    """The lowest voltage of the low-voltage supply while the vehicle was parked."""
    pack_voltage_errors: list[Annotated[float, Field(gt=-1, lt=1)]] | None = Field(None, max_length=MAX_PACKS)
    """The error of each pack's voltage sensor against its cells' sensors, as a fraction."""
    model_miss_v: float | None = None
    """How far a rested cell's voltage lay outside what the cell model allows near the displayed SOC."""
    switches: bool | None = None
    """Whether each of the discharge circuit's two switches has stopped the current by itself."""
    circuit_w: NonNegativeFloat | None = None
    """The discharge circuit's measured power."""
    helper_load_w: NonNegativeFloat | None = None
    """The measured power of the heaters and other loads that can help the discharge circuit."""
    transfer_w: NonNegativeFloat | None = None
    """The measured power with which energy is moved between packs."""
    standing_w: NonNegativeFloat | None = None
    """The most power that the parked vehicle drew."""
    standing_open_w: NonNegativeFloat | None = None
    """The most power that the parked vehicle drew with its traction contactors open."""
    hold_s: NonNegativeFloat | None = None
    """The longest pause in charging after which the charger resumed."""
    resume_s: NonNegativeFloat | None = None
    """The longest time that the charger took to resume after a pause."""

    @property
    def passed(self) -> bool:
        return self.failure is None


class Description(Message):
    """A vehicle's battery and what the vehicle can do. It is sent at start-up, daily, and whenever it changes."""

    kind: Literal["description"] = "description"
    at: Instant
    vehicle_type: Name = "default"
    """The `type` in the vehicle's profile."""
    shadow: bool
    """Whether the agent cannot command a calibration. Unless it `advises`, it is then listen-only."""
    shadow_reason: Text | None = None
    """Why the agent cannot command a calibration."""
    advises: bool = False
    """Whether the agent sends its SOC and power limits on CAN. With `shadow`, it sends nothing else."""
    supervised: bool = False
    """Whether a safety supervisor checks what the agent sends. One that transmits without it needs an upgrade."""
    abilities: Abilities
    """What the vehicle can do for a calibration, with the values of a valid commissioning record in place."""
    can_commission: bool = False
    """Whether the agent can carry out a commissioning run."""
    commissioning: Commissioning | None = None
    """The record of the latest commissioning run."""
    battery: Battery
    """The battery data that the cloud needs to plan a calibration."""
    new_capacity_ah: NonNegativeFloat
    """The nameplate capacity of all packs together."""
    charging_w: NonNegativeFloat | None = None
    """The power with which the vehicle is usually charged, once a charge has been seen."""
    cell_limits: CellLimits | None = None
    ratings: Ratings | None = None
    """The battery's ratings. An agent that gives them also accepts an SOP table without a cell model."""
    model_digest: Name | None = None
    """A digest of the cell model and the nameplate. Vehicles of a type with the same one can share a prior."""
    learned: TypePrior | None = None
    """What this vehicle has learned about its pack, for the other vehicles of its type."""
    warranty: Warranty | None = None
    software: Text | None = None
    """The agent's version."""
    profile: Name | None = None
    """A digest of the vehicle's profile."""
    problems: list[Text] = Field([], max_length=MAX_PROBLEMS)
    """Problems of the installation, for the integrator to correct."""

    @field_validator("abilities", mode="before")
    @classmethod
    def _known_abilities(cls, given: object) -> object:
        """Drop unknown abilities. In a profile they are typing mistakes, but here they come from a later agent."""
        return {key: given[key] for key in given if key in Abilities.model_fields} if isinstance(given, dict) else given


class ReferencePointReport(Message):
    """A reference point: a moment at which a pack's SOC was known without coulomb counting.

    It also has what our estimator and the BMS had predicted for that moment.
    """

    at: Instant
    pack: Count
    """The pack's index, from 0."""
    kind: Literal["full_charge", "rest", "calibration"]
    """What showed the SOC: a full charge, a rest on a steep part of the OCV curve, or a calibration."""
    soc: Soc
    """The SOC that was found."""
    error: NonNegativeFloat
    """The uncertainty of `soc`, to either side."""
    factor: Name
    """What set `error`: the `physical`, `counting`, `spread` or `slope` bound of a rest, or a `stated` error."""
    foretold: Unclipped
    """The SOC that our estimator had predicted. It may lie outside 0 to 1 if the coulomb count has drifted."""
    foretold_low: Unclipped
    """The low end of the predicted SOC's interval."""
    foretold_high: Unclipped
    """The high end of the predicted SOC's interval."""
    bms_soc: Unclipped | None = None
    """The BMS's SOC before it could correct itself, counted on to this moment. It may lie outside 0 to 1."""
    held: bool
    """Whether `soc` was within the predicted interval, allowing for `error`."""
    below: NonNegativeFloat | None = None
    """The uncertainty of `soc` on its lower side: the tightest of the four bounds that `factor` lists."""
    below_factor: Name | None = None
    """The bound that set `below`."""
    above: NonNegativeFloat | None = None
    """The uncertainty of `soc` on its upper side: the tightest of the four bounds that `factor` lists."""
    above_factor: Name | None = None
    """The bound that set `above`."""


class TroubleCode(Message):
    """An active diagnostic trouble code, from a J1939 DM1 message."""

    source: int = Field(ge=0, le=255)
    """The J1939 address of the unit that sent the code."""
    spn: int = Field(ge=0, lt=2**19)
    """The suspect parameter number."""
    fmi: int = Field(ge=0, le=31)
    """The failure mode identifier."""
    effect: Literal["calibrate", "bar"] | None = None
    """Whether the code asks for a calibration or bars one, by the vehicle's profile."""
    red_stop_lamp: Literal[True] | None = None
    """Present if the sender has lit the red stop lamp. An `spn` of 0 means that it gave no code for that."""

    def __str__(self) -> str:
        parts = [f"SPN {self.spn}, FMI {self.fmi}"] * bool(self.spn) + ["the red stop lamp"] * bool(self.red_stop_lamp)
        return f"{' and '.join(parts)}, from 0x{self.source:02X}"


class Extremes(Message):
    """The lowest and highest values that the cells held for more than a moment since the previous status."""

    cell_min_v: float | None = None
    cell_max_v: float | None = None
    cell_max_c: float | None = None


class OddCell(Message):
    """A cell whose voltage departs from the median cell's."""

    pack: Count = 0
    """The pack's index, from 0."""
    number: Count
    """The cell's number, as the vehicle gives it."""
    condition: Literal["rest", "load"]
    """Whether the cell departs at rest or under load."""
    difference_v: Unclipped
    """The cell's voltage less the median cell's, over the latest days. Under load, it is what 1 C of discharge adds."""
    furthest_v: Unclipped
    """The largest such difference on any of the latest days."""
    earlier_v: Unclipped | None = None
    """The difference `days` ago, or 0 if the cell was then like the others. It is absent if that is too recent."""
    days: Count
    """For how many days the cells have been followed."""


class Stamped(Message):
    """An event whose time may be wrong."""

    time_unsure: Literal[True] | None = None
    """Present if the event was dated in an earlier boot, by a clock that was wrong or could not be checked."""


class Status(Stamped):
    """The present state of a vehicle and its battery, for all packs together."""

    kind: Literal["status"] = "status"
    at: Instant
    measured_at: Instant | None = None
    """When the figures were last measured, if the CAN bus is quiet now."""
    activity: Activity
    """What the vehicle is doing. `silent` means that its data have stopped although it should be awake."""
    soc: Soc
    """Our estimate of the SOC."""
    soc_low: Soc
    """The low end of the SOC's uncertainty interval."""
    soc_high: Soc
    """The high end of the SOC's uncertainty interval."""
    bms_soc: Soc | None = None
    """The SOC that the vehicle displays, including any correction of ours."""
    capacity_ah: NonNegativeFloat
    """Our estimate of the present capacity."""
    capacity_low_ah: NonNegativeFloat
    """The low end of the capacity's uncertainty interval."""
    capacity_high_ah: NonNegativeFloat
    """The high end of the capacity's uncertainty interval."""
    resistance_share: NonNegativeFloat | None = None
    """The ratio of the worst pack's resistance to a new one's, at the reference SOC and temperature."""
    discharge_limit_w: NonNegativeFloat
    """The largest discharge power that the battery can hold for 10 s."""
    charge_limit_w: NonNegativeFloat
    """The largest charge power that the battery can take for 10 s, as a positive number."""
    limit_cause: Name | None = None
    """What sets the discharge limit: `voltage`, `current`, `soc`, `temperature`, or an SOP `table`."""
    limit_by_trial: bool | None = None
    """Whether the cell model that is on trial sets the discharge limit."""
    cell_c: float | None = None
    """The temperature of the coldest cell."""
    ambient_c: float | None = None
    """The temperature of the outside air."""
    cell_min_v: float | None = None
    """The voltage of the lowest cell."""
    faults: list[Name] = Field([], max_length=20)
    """The names of the present faults of the signals, the BMS and the CAN bus, such as `current_stuck`."""
    revision: Count = 0
    """The `revision` of the latest desired state that the vehicle has received."""
    phase: Name | None = None
    """The phase of the calibration that is running, such as `discharge`, `rest` or `recharge`."""
    alarm: Name | None = None
    """The name of the active alarm, by which an operator clears it."""
    alarm_reason: Text | None = None
    """Why the alarm was raised."""
    question: Question | None = None
    """The vehicle's open question whether a booking may begin. The acknowledgement answers it."""
    model_version: Count | None = None
    """The version of the published cell model that is in use. It is absent for the profile's own model."""
    model_lacking: Count | None = None
    """The version of a cell model that is assigned but has not arrived. The cloud then sends it on `model`."""
    model_on_trial: Count | None = None
    """The version of a cell model that runs beside the one in use, until it has done as well on this pack."""
    model_refusal: Text | None = None
    """Why the vehicle has refused the cell model that was assigned to it."""
    dropped_events: Count = 0
    """How many events of this stream were dropped so far because the outbox was full."""
    advised_soc: Soc | None = None
    """The SOC that the vehicle should display. It is present while our estimate is trusted and beats the BMS's."""
    steered_by: float | None = None
    """The SOC correction that we have added to the display since the BMS was last calibrated or full."""
    trusted_for_s: NonNegativeFloat | None = None
    """How much longer our estimate stays trusted without a further reference point. It is 0 while untrusted."""
    curable_doubt: Soc | None = None
    """The counting uncertainty: the part of the SOC interval's half-width that a reference point would remove.

    The rest comes from the uncertainty of the capacity.
    """
    capacity_method: Name | None = None
    """How the capacity was last measured.

    `rests` is between two rests, `swing` uses the end of a charge or discharge under load, and `deep_charge` is a
    charge from near empty.
    """
    capacity_measured: bool | None = None
    """Whether the capacity was measured between reference points.

    Otherwise it is judged from the OCV curve and the nameplate.
    """
    imbalance_ah: NonNegativeFloat | None = None
    """The difference in charge between the highest and the lowest cell, in the worst pack."""
    cell_max_v: float | None = None
    """The voltage of the highest cell."""
    anchors: list[ReferencePointReport] = Field([], max_length=MAX_PACKS)
    """The reference points since the previous status."""
    trouble_codes: list[TroubleCode] | None = Field(None, max_length=MAX_TROUBLE_CODES)
    """The active trouble codes. It is absent if the vehicle sends no DM1."""
    plugged: bool | None = None
    """Whether a charger is plugged in."""
    balancing: bool | None = None
    """Whether the BMS is balancing the cells."""
    odometer_km: NonNegativeFloat | None = None
    charging_w: NonNegativeFloat | None = None
    """The power that flows into the battery, while it charges."""
    extremes: Extremes | None = None
    since_full_s: NonNegativeFloat | None = None
    """The time since the latest full charge that the cells' voltage has confirmed."""
    bms_corrected: bool | None = None
    """Whether the BMS's SOC was right after the latest full charge."""
    departure_soc: Soc | None = None
    """While a calibration recharges: the SOC expected at the end of its window, at the charger's present power."""
    since_capacity_s: NonNegativeFloat | None = None
    """The time since the capacity was last measured."""
    bms_offset: Unclipped | None = None
    """How far the BMS's SOC would be too high without our correction, at the SOC of the latest reference point."""
    bms_drift_per_day: Unclipped | None = None
    """How much the BMS's SOC error grew each day between the latest full charges and calibrations."""
    own_drift_per_day: NonNegativeFloat | None = None
    """A 95 % bound on the daily drift of our own estimate between the latest full charges and calibrations."""
    follows_estimate: bool | None = None
    """Whether the displayed SOC is being corrected all the way to our estimate."""
    odd_cells: list[OddCell] | None = Field(None, max_length=MAX_ODD_CELLS)
    """The cells whose voltage departs from the others', on a vehicle that reports every cell."""


class Trip(Stamped):
    """One trip, from key-on to key-off."""

    kind: Literal["trip"] = "trip"
    at: Instant
    """When the trip ended."""
    start: Instant
    """When the trip began."""
    distance_km: NonNegativeFloat | None = None
    energy_kwh: float
    """The energy that was discharged, less what was recovered."""
    start_soc: Soc
    """Our estimate of the SOC at the start."""
    end_soc: Soc
    """Our estimate of the SOC at the end."""
    bms_swing: float | None = None
    """How far the displayed SOC fell during the trip."""
    ambient_c: float | None = None
    mass_kg: float | None = None
    route: Text | None = None
    """The route's number, if the vehicle reports one."""


class Measurement(Message):
    """The SOC that a calibration has measured of one pack, and what was believed just before."""

    pack: Count
    """The pack's index, from 0."""
    soc: Soc
    """The measured SOC."""
    error: NonNegativeFloat
    """The uncertainty of `soc`, to either side."""
    cell_min_v: float
    cell_max_v: float
    cell_c: float
    rested_s: NonNegativeFloat
    """How long the pack had rested. It is 0 for a reading at the end of a full charge."""
    estimate_before: Soc
    """Our estimate of the SOC before the measurement."""
    bms_before: Soc | None = None
    """The displayed SOC before the measurement."""
    capacity_ah: NonNegativeFloat
    """Our estimate of the pack's capacity after the measurement."""
    current_offset_a: float
    """Our estimate of the current sensor's offset after the measurement."""
    bms_error: float | None = None
    """At a full charge: how far the BMS's count lay above the true SOC. The display stops at 100 % and hides that."""

    @property
    def display_error(self) -> float | None:
        """How far the displayed SOC lay above the truth. None if the vehicle displays none."""
        if self.bms_error is not None:
            return self.bms_error
        return None if self.bms_before is None else self.bms_before - self.soc


class Progress(Stamped):
    """One step in a booking's life cycle. The last one is the calibration's record."""

    kind: Literal["progress"] = "progress"
    at: Instant
    booking: Booking
    state: Literal["accepted", "running", "done", "aborted", "missed", "cancelled"]
    origin: Literal["cloud", "driver", "vehicle"]
    """Who made the booking: the cloud, the driver, or the vehicle's agent by itself."""
    reason: Text
    """Why the booking reached this state, in words."""
    driver_cancelled: bool = False
    """Whether the driver withdrew the booking."""
    method: Method | None = None
    """The method that the vehicle chose, which may be cheaper than the booking's."""
    best_s: NonNegativeFloat | None = None
    """The planned duration of the run in the best case."""
    worst_s: NonNegativeFloat | None = None
    """The planned duration of the run in the worst case."""
    burned_kwh: NonNegativeFloat = 0.0
    """The energy that the run has dissipated."""
    measurements: list[Measurement] = Field([], max_length=MAX_PACKS)
    """What the run has measured of each pack."""
    bms_corrected: bool | None = None
    """From a listen-only agent: whether the BMS's SOC was right after the full charge."""


Event = Annotated[Description | Status | Trip | Progress, Field(discriminator="kind")]


class Numbered(Message):
    """An event with its number in the stream."""

    seq: Count
    """The event's sequence number. The cloud stores the event only if this is above the stream's last."""
    event: Event


class Batch(Message):
    """The oldest events in a vehicle's outbox. The vehicle repeats them until the cloud acknowledges them."""

    v: Literal[1] = 1
    """The protocol's version."""
    stream: Name
    """The ID of the vehicle's outbox. A new outbox has a new ID, so that sequence numbers may start again."""
    sent_at: Instant | None = None
    """When the batch was sent, by the vehicle's clock.

    If that is over five minutes off, nothing is stored, and the vehicle sets its clock from the acknowledgement.
    """
    instance: Name | None = None
    """An ID that is new with each start of the agent."""
    other_instances: list[Name] = Field([], max_length=MAX_OTHER_INSTANCES)
    """The other instances whose acknowledgements this agent has received.

    Two instances that list each other are running at once, so one is a clone.
    """
    events: list[Numbered] = Field(min_length=1, max_length=MAX_BATCH_EVENTS)


class Ack(Message):
    """The cloud's acknowledgement of a batch."""

    v: Literal[1] = 1
    """The protocol's version."""
    stream: Name
    """The `stream` of the batch."""
    instance: Name | None = None
    """The `instance` of the batch."""
    up_to: Count
    """The last `seq` that the cloud has committed. The vehicle may delete the events up to it."""
    at: Instant | None = None
    """The time by the cloud's clock."""
    answer: Answer | None = None
    """The answer to the question in the vehicle's latest status."""
