"""A simulated charging management system: a VDV 463 server that has no code in common with the cloud's client."""

import json
import ssl
import uuid
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from threading import Event, RLock, Thread
from typing import Any

from websockets.exceptions import ConnectionClosed
from websockets.sync.server import ServerConnection, basic_auth, serve
from websockets.typing import Subprotocol

from cellward_sim.vehicle import Vehicle

Json = dict[str, Any]
REQUEST, CONFIRMATION, ERROR = 1, 2, 3  # the message types of VDV 463
REPLACED = 4000  # the WebSocket close code for a connection that a newer one has replaced
OLDEST_DEPARTURE_S = 300  # a strict server refuses a departure that lies further in the past


@dataclass
class Charge:
    """The state of a vehicle at a charging point."""

    percent: float
    power_kw: float = 0.0
    hours_left: float = 0.0
    balancing: bool = False
    point_status: str = "Occupied"
    can_charge: bool = True
    is_identified: bool = True


def _time(instant: float) -> str:
    return datetime.fromtimestamp(round(instant), UTC).isoformat()


class ChargingSystem:
    """A VDV 463 server on the loopback interface. Its clients are the upstream systems, or presystems.

    Like one vendor's product, it confirms a list of requests and then drops any for a vehicle that another client
    holds.
    """

    def __init__(
        self,
        clock: Callable[[], float],
        port: int = 0,
        tls: ssl.SSLContext | None = None,
        login: tuple[str, str] | None = None,
        every_s: float = 15.0,
        log: Callable[[str], object] = lambda _: None,
        strict: bool = False,
    ) -> None:
        """Start serving, and report to each client every `every_s`. `log` is given each message of both sides.

        With `strict` it behaves as a real server's source code does: the login must be the presystem ID, a second
        connection under an ID replaces the first, a past departure is refused, and a report names only its receiver's
        own requests.
        """
        self.strict, self.needs_instruction = strict, False
        self.plugged: dict[str, Charge] = {}
        self.requests: dict[str, tuple[str, Json]] = {}
        """By vehicle: the presystem that holds the vehicle, and its charging request."""
        self.unknown_vehicles: set[str] = set()
        """A list of requests is refused if it names one of these vehicles."""
        self.clients: dict[ServerConnection, str] = {}
        self.unconfirmed: set[str] = set()
        """The message IDs of the reports that no client has confirmed yet."""
        self._clock, self._log, self._lock, self._stopping = clock, log, RLock(), Event()
        self._server = serve(
            self._serve,
            "127.0.0.1",
            port,
            ssl=tls,
            subprotocols=[Subprotocol("v1.463.vdv.de")],
            process_request=basic_auth(credentials=login) if login else None,
            close_timeout=1,
        )
        self.port: int = self._server.socket.getsockname()[1]
        self.url = f"{'wss' if tls else 'ws'}://127.0.0.1:{self.port}/vdv463"
        Thread(target=self._server.serve_forever, daemon=True).start()
        Thread(target=self._report_periodically, args=(every_s,), daemon=True).start()

    def charges_full(self, vehicle: str) -> bool:
        held = self.requests.get(vehicle)
        return bool(held and held[1]["chargingRequestData"]["maxTargetSoc"] >= 100)

    def inform(self) -> None:
        """Send a report to every client at once."""
        for client, presystem in list(self.clients.items()):
            self._inform(client, presystem)

    def hang_up(self) -> None:
        for client in list(self.clients):
            client.close()

    def close(self) -> None:
        self._stopping.set()
        self._server.shutdown()
        self.hang_up()

    def _report_periodically(self, every_s: float) -> None:
        while not self._stopping.wait(every_s):
            self.inform()

    def _send(self, client: ServerConnection, kind: int, presystem: str, head: list[str], payload: Json) -> None:
        text = json.dumps([kind, "CMS", presystem, _time(self._clock()), *head, payload])
        with self._lock, suppress(ConnectionClosed):
            self._log(text)
            client.send(text)

    def _inform(self, client: ServerConnection, presystem: str) -> None:
        with self._lock:
            self.unconfirmed.add(message_id := str(uuid.uuid4()))
            self._send(
                client, REQUEST, presystem, [message_id, "ProvideChargingInformation"], self.information(presystem)
            )

    def _serve(self, client: ServerConnection) -> None:
        try:
            with suppress(ConnectionClosed):
                for text in client:
                    with self._lock:
                        self._log(str(text))
                        self._handle(client, json.loads(text))
        finally:
            self.clients.pop(client, None)

    def _handle(self, client: ServerConnection, message: list[Any]) -> None:
        kind, _, presystem, _, message_id, action, payload = message
        head = [message_id, action]
        if kind != REQUEST:
            self.unconfirmed.discard(message_id)
        elif action == "BootNotification":
            self._boot(client, presystem, head)
        elif reason := next(filter(None, map(self._reason_to_refuse, payload["chargingRequestList"])), None):
            self._send(client, ERROR, presystem, head, {"errorMessage" if self.strict else "message": reason})
        else:
            others = {vehicle: held for vehicle, held in self.requests.items() if held[0] != presystem}
            self.requests = {one["vehicleId"]: (presystem, one) for one in payload["chargingRequestList"]} | others
            self._send(client, CONFIRMATION, presystem, head, {})

    def _boot(self, client: ServerConnection, presystem: str, head: list[str]) -> None:
        if self.strict and getattr(client, "username", presystem) != presystem:
            self._send(client, CONFIRMATION, presystem, head, {"status": "Rejected"})
            return
        for earlier in [one for one, name in self.clients.items() if name == presystem and self.strict]:
            Thread(target=earlier.close, args=(REPLACED, "replaced"), daemon=True).start()
        self._send(client, CONFIRMATION, presystem, head, {"status": "Accepted"})
        self.clients[client] = presystem
        if not self.strict:  # a strict server sends nothing until its next periodic report
            self._inform(client, presystem)

    def _reason_to_refuse(self, request: Json) -> str | None:
        departure = request["chargingRequestData"].get("requestedTimeForDeparture")
        if request["vehicleId"] in self.unknown_vehicles:
            return f"Unknown vehicle {request['vehicleId']}"
        if self.needs_instruction and "chargingInstruction" not in request:
            return "The instruction is missing"
        oldest = self._clock() - OLDEST_DEPARTURE_S
        if self.strict and departure and datetime.fromisoformat(departure).timestamp() < oldest:
            return "The departure is in the past"
        return None

    def information(self, asker: str | None = None) -> Json:
        """Return the payload of a ProvideChargingInformation report for the presystem `asker`."""
        points = [self._point(number, *pair, asker) for number, pair in enumerate(list(self.plugged.items()), 1)]
        station = {
            "chargingStationId": "station-1",
            "chargingStationStatus": "Available",
            "chargingPointInfoList": points or [{"chargingPointId": "point-1", "chargingPointStatus": "Available"}],
        }
        return {"depotInfoList": [{"depotId": "depot-1", "chargingStationInfoList": [station]}]}

    def _point(self, number: int, vehicle: str, charge: Charge, asker: str | None) -> Json:
        now, (presystem, request) = self._clock(), self.requests.get(vehicle, (None, {}))
        target = request["chargingRequestData"]["maxTargetSoc"] if request else max(charge.percent, 85)
        end = {"predictedFinalSoc": round(target), "predictedTime": _time(now + 3600 * charge.hours_left)}
        is_named = request and (presystem == asker or not self.strict)
        process = {
            "chargingProcessId": f"process-{number}",
            "processStatus": "Charging" if charge.power_kw else "SuspendedEV",
            "startTime": _time(now),
            "chargingPredictionData": {"chargingPredictionDataFinalSoc": end},
            "electricData": {"chargingPower": round(charge.power_kw, 1)},
        } | ({"presystemId": presystem, "chargingRequestId": request["chargingRequestId"]} if is_named else {})
        status = "Charging" if charge.power_kw else "ReadyToCharge" if charge.can_charge else "ChargingImpossible"
        about = {
            "vehicleId": vehicle,
            "vehicleStatusInfo": {"balancingActive": charge.balancing} if self.strict else {},
            "vehicleChargingStatus": status,
            "preconditioningInfo": {},
            "tractionBatteryInfo": {"stateOfCharge": round(charge.percent)},
        }
        point = {"chargingPointId": f"point-{number}", "chargingPointStatus": charge.point_status}
        return point | {"chargingProcessInfo": process} | ({"vehicleInfo": about} if charge.is_identified else {})

    def serve_vehicle(self, name: str, vehicle: Vehicle) -> None:
        """Update what is reported of a simulated vehicle, and lift its charge limit while a request asks for 100 %."""
        vehicle.world.charge_to_full = full = self.charges_full(name)
        if vehicle.world.plugged:
            missing_soc = max(0.0, (1.0 if full else vehicle.spec.usual_soc) - vehicle.shown_soc)
            missing_wh = missing_soc * vehicle.spec.capacity_ah * sum(pack.voltage_v for pack in vehicle.packs)
            hours = missing_wh / vehicle.spec.abilities.charger_w
            self.plugged[name] = Charge(100 * vehicle.shown_soc, vehicle.charging_w / 1000, hours)
        else:
            self.plugged.pop(name, None)
