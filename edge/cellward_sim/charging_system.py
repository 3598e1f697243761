"""A small charging management system that speaks VDV 463 to its upstream systems, written apart from our client."""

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


@dataclass
class Charge:
    """A vehicle at a charging point."""

    percent: float
    power_kw: float = 0.0
    hours_left: float = 0.0


def _time(instant: float) -> str:
    return datetime.fromtimestamp(round(instant), UTC).isoformat()


class ChargingSystem:
    """As one vendor's does, it confirms a list and then drops any request for a vehicle that another system holds."""

    def __init__(
        self,
        clock: Callable[[], float],
        port: int = 0,
        tls: ssl.SSLContext | None = None,
        login: tuple[str, str] | None = None,
        every_s: float = 15.0,
        log: Callable[[str], object] = lambda _: None,
    ) -> None:
        """`log` is given each message of both sides."""
        self.plugged: dict[str, Charge] = {}
        self.requests: dict[str, tuple[str, Json]] = {}
        """By vehicle: the upstream system that holds it, and its request."""
        self.unknown_vehicles: set[str] = set()
        """A list that names one is refused."""
        self.clients: dict[ServerConnection, str] = {}
        self.unconfirmed: set[str] = set()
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
        Thread(target=self._keep_informed, args=(every_s,), daemon=True).start()

    def charges_full(self, vehicle: str) -> bool:
        held = self.requests.get(vehicle)
        return bool(held and held[1]["chargingRequestData"]["maxTargetSoc"] >= 100)

    def inform(self) -> None:
        for client, presystem in list(self.clients.items()):
            self._inform(client, presystem)

    def hang_up(self) -> None:
        for client in list(self.clients):
            client.close()

    def close(self) -> None:
        self._stopping.set()
        self._server.shutdown()
        self.hang_up()

    def _keep_informed(self, every_s: float) -> None:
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
            self._send(client, 1, presystem, [message_id, "ProvideChargingInformation"], self.information())

    def _serve(self, client: ServerConnection) -> None:
        try:
            with suppress(ConnectionClosed):
                for text in client:
                    with self._lock:
                        self._log(str(text))
                        self._take(client, json.loads(text))
        finally:
            self.clients.pop(client, None)

    def _take(self, client: ServerConnection, message: list[Any]) -> None:
        kind, _, presystem, _, message_id, action, payload = message
        head = [message_id, action]
        if kind != 1:
            self.unconfirmed.discard(message_id)
        elif action == "BootNotification":
            self._send(client, 2, presystem, head, {"status": "Accepted"})
            self.clients[client] = presystem
            self._inform(client, presystem)
        elif unknown := self.unknown_vehicles & {one["vehicleId"] for one in payload["chargingRequestList"]}:
            self._send(client, 3, presystem, head, {"message": f"Unknown vehicle {min(unknown)}"})
        else:
            others = {vehicle: held for vehicle, held in self.requests.items() if held[0] != presystem}
            self.requests = {one["vehicleId"]: (presystem, one) for one in payload["chargingRequestList"]} | others
            self._send(client, 2, presystem, head, {})

    def information(self) -> Json:
        points = [self._point(number, *pair) for number, pair in enumerate(list(self.plugged.items()), 1)]
        station = {
            "chargingStationId": "station-1",
            "chargingStationStatus": "Available",
            "chargingPointInfoList": points or [{"chargingPointId": "point-1", "chargingPointStatus": "Available"}],
        }
        return {"depotInfoList": [{"depotId": "depot-1", "chargingStationInfoList": [station]}]}

    def _point(self, number: int, vehicle: str, charge: Charge) -> Json:
        now, (presystem, request) = self._clock(), self.requests.get(vehicle, (None, {}))
        target = request["chargingRequestData"]["maxTargetSoc"] if request else max(charge.percent, 85)
        end = {"predictedFinalSoc": round(target), "predictedTime": _time(now + 3600 * charge.hours_left)}
        process = {
            "chargingProcessId": f"process-{number}",
            "processStatus": "Charging" if charge.power_kw else "SuspendedEV",
            "startTime": _time(now),
            "chargingPredictionData": {"chargingPredictionDataFinalSoc": end},
            "electricData": {"chargingPower": round(charge.power_kw, 1)},
        } | ({"presystemId": presystem, "chargingRequestId": request["chargingRequestId"]} if request else {})
        return {
            "chargingPointId": f"point-{number}",
            "chargingPointStatus": "Occupied",
            "vehicleInfo": {
                "vehicleId": vehicle,
                "vehicleStatusInfo": {},
                "vehicleChargingStatus": "Charging" if charge.power_kw else "ReadyToCharge",
                "preconditioningInfo": {},
                "tractionBatteryInfo": {"stateOfCharge": round(charge.percent)},
            },
            "chargingProcessInfo": process,
        }

    def serve_vehicle(self, name: str, vehicle: Vehicle) -> None:
        """Tell of a simulated vehicle, and lift its limit while a request asks for that."""
        vehicle.world.charge_to_full = full = self.charges_full(name)
        if vehicle.world.plugged:
            lack = max(0.0, (1.0 if full else vehicle.spec.usual_soc) - vehicle.shown_soc)
            lack_wh = lack * vehicle.spec.capacity_ah * sum(pack.voltage_v for pack in vehicle.packs)
            hours = lack_wh / vehicle.spec.abilities.charger_w
            self.plugged[name] = Charge(100 * vehicle.shown_soc, vehicle.charging_w / 1000, hours)
        else:
            self.plugged.pop(name, None)
