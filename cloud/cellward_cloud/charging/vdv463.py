"""The messages of VDV 463. They are written strictly but read leniently, since systems differ from the schemas."""

import json
import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import IntEnum
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import (
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    OnErrorOmit,
    StringConstraints,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)
from pydantic.alias_generators import to_camel
from pydantic_core import from_json

from cellward.errors import CellwardError, explain
from cellward_cloud.fleet.charging_links import CANNOT_CHARGE

SUBPROTOCOL = "v1.463.vdv.de"
SOURCE = "BMS"  # the standard's word for a depot management system
BOOT, INFORMATION, REQUESTS = "BootNotification", "ProvideChargingInformation", "ProvideChargingRequests"
REQUEST_PREFIX = "cellward-"
FULL = 100
PRIORITY = 10  # smaller is more urgent, and a top-up gives way to a charge that a duty needs


class Type(IntEnum):
    REQUEST = 1
    CONFIRMATION = 2
    ERROR = 3


class BadMessageError(CellwardError):
    """A message from the charging system cannot be read."""


class Message(NamedTuple):
    type: Type
    id: str
    action: str
    payload: Any

    @classmethod
    def request(cls, action: str, payload: object) -> "Message":
        return cls(Type.REQUEST, str(uuid.uuid4()), action, payload)

    @classmethod
    def read(cls, text: str | bytes) -> "Message":
        try:
            parts = from_json(text, allow_inf_nan=False)
        except ValueError as error:
            raise BadMessageError(f"It is not JSON that can be read: {error}.") from None
        match parts:
            case [1 | 2 | 3 as kind, _, _, _, str(message_id), str(action), payload] if len(message_id + action) < 200:
                return cls(Type(kind), message_id, action, payload)
        raise BadMessageError("It is not a list of type, source, presystem, time, ID, action and payload.")

    def written(self, presystem_id: str, now: float) -> str:
        return json.dumps([self.type, SOURCE, presystem_id, _time(now), self.id, self.action, self.payload])

    @property
    def error_text(self) -> str:
        """The text of an error message, whose payload has no fixed form."""
        fields = self.payload if isinstance(self.payload, dict) else {}
        return printable(fields.get("errorMessage") or fields.get("message") or self.payload)


def printable(said: object) -> str:
    return "".join(filter(str.isprintable, str(said)[:200]))


def _time(instant: float) -> str:
    return f"{datetime.fromtimestamp(instant, UTC):%Y-%m-%dT%H:%M:%SZ}"


def full_charge_request(booking_id: str, vehicle_id: str, start: float, ready_by: float) -> dict[str, object]:
    """A request to charge a vehicle full.

    Both of its targets are 100 %, so it cannot lower another system's target. It never terminates a charge.
    """
    times = {"expectedArrivalTimeAtChargingPoint": _time(start), "requestedTimeForDeparture": _time(ready_by)}
    return {
        "vehicleId": vehicle_id,
        "chargingRequestId": REQUEST_PREFIX + booking_id,
        "priority": PRIORITY,
        "chargingRequestData": {"minTargetSoc": FULL, "maxTargetSoc": FULL} | times,
    }


def _none_if_bad(given: object, check: ValidatorFunctionWrapHandler) -> object:
    try:
        return check(given)
    except ValidationError:
        return None


_Part = TypeVar("_Part")
_Maybe = Annotated[_Part | None, WrapValidator(_none_if_bad)]  # an invalid value reads as None
_Each = Annotated[list[OnErrorOmit[_Part]], BeforeValidator(lambda given: given or [])]  # invalid items are left out
_Text = Annotated[str, StringConstraints(max_length=200, pattern=r"^[^\x00-\x1f]*$")]


class _Read(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, coerce_numbers_to_str=True)


class _Prediction(_Read):
    predicted_time: _Maybe[AwareDatetime] = None


class _Predictions(_Read):
    charging_prediction_data_final_soc: _Maybe[_Prediction] = None
    charging_prediction_data_min_soc: _Maybe[_Prediction] = None


class _Process(_Read):
    presystem_id: _Maybe[_Text] = None
    charging_request_id: _Maybe[_Text] = None
    vehicle_id: _Maybe[_Text] = None
    process_status: _Maybe[_Text] = None
    charging_prediction_data: _Maybe[_Predictions] = None

    @property
    def ends_at(self) -> float | None:
        data = self.charging_prediction_data or _Predictions()
        forecasts = data.charging_prediction_data_final_soc, data.charging_prediction_data_min_soc
        return next((one.predicted_time.timestamp() for one in forecasts if one and one.predicted_time), None)


class _Battery(_Read):
    state_of_charge: _Maybe[float] = None


class _VehicleStatus(_Read):
    balancing_active: _Maybe[bool] = None


class _Vehicle(_Read):
    vehicle_id: _Text
    vehicle_charging_status: _Maybe[_Text] = None
    vehicle_status_info: _Maybe[_VehicleStatus] = None
    traction_battery_info: _Maybe[_Battery] = None


class _Point(_Read):
    charging_point_id: _Text = ""
    charging_point_status: _Maybe[_Text] = None
    vehicle_info: _Maybe[_Vehicle] = None
    charging_process_info: _Maybe[_Process] = None
    scheduled_charging_process_list: _Each[_Process] = []


class _Station(_Read):
    charging_point_info_list: _Each[_Point] = []


class _Depot(_Read):
    charging_station_info_list: _Each[_Station] = []


class _Depots(_Read):
    depot_info_list: list[_Depot]


class AtPoint(NamedTuple):
    """A vehicle at a charging point."""

    point: str
    status: str | None
    ends_at: float | None
    percent: float | None
    """Its SOC, as the charging system reports it."""
    balancing: bool | None = None


def _at_point(point: _Point, vehicle: _Vehicle, process: _Process) -> AtPoint:
    statuses = point.charging_point_status, vehicle.vehicle_charging_status
    return AtPoint(
        point.charging_point_id,
        next((status for status in statuses if status in CANNOT_CHARGE), process.process_status),
        process.ends_at,
        vehicle.traction_battery_info.state_of_charge if vehicle.traction_battery_info else None,
        vehicle.vehicle_status_info.balancing_active if vehicle.vehicle_status_info else None,
    )


@dataclass
class Information:
    """What Cellward uses of a status report (ProvideChargingInformation)."""

    plugged: dict[str, AtPoint] = field(default_factory=dict)
    """The vehicles at charging points, by the charging system's vehicle ID."""
    held_by: dict[str, str] = field(default_factory=dict)
    """The other upstream system that has a request for a vehicle, by the charging system's vehicle ID."""
    bookings: set[str] = field(default_factory=set)
    """The IDs of the bookings whose requests the system holds."""
    unnamed: int = 0
    """How many charging points may have a vehicle, but name none."""
    shares_our_id: bool = False
    """Whether the system holds another client's request under Cellward's presystem ID."""

    def _add(self, process: _Process, vehicle_id: str | None, presystem_id: str) -> None:
        request, holder = process.charging_request_id or "", process.presystem_id
        if request.startswith(REQUEST_PREFIX) and holder in (None, presystem_id):
            self.bookings.add(request.removeprefix(REQUEST_PREFIX))
        elif request and holder == presystem_id:
            self.shares_our_id = True
        elif request and vehicle_id:
            self.held_by[vehicle_id] = holder or "unnamed"

    @classmethod
    def read(cls, payload: object, presystem_id: str) -> "Information":
        try:
            depots, found = _Depots.model_validate(payload).depot_info_list, cls()
        except ValidationError as error:
            raise BadMessageError(f"Its information cannot be read: {explain(error)}.") from None
        stations = (station for depot in depots for station in depot.charging_station_info_list)
        for point in (point for station in stations for point in station.charging_point_info_list):
            vehicle, process = point.vehicle_info, point.charging_process_info or _NO_PROCESS
            found._add(process, vehicle.vehicle_id if vehicle else None, presystem_id)
            for scheduled in point.scheduled_charging_process_list:
                found._add(scheduled, scheduled.vehicle_id, presystem_id)
            if point.charging_point_status in ("Available", "Reserved"):
                continue
            if vehicle:
                found.plugged[vehicle.vehicle_id] = _at_point(point, vehicle, process)
            else:
                found.unnamed += 1
        return found


_NO_PROCESS = _Process()
