"""The whole simulated vehicle. Each step receives CAN frames, advances the physics, and sends CAN frames."""

from collections.abc import Iterable
from random import Random

import can

from cellward_sim import j1939
from cellward_sim.bms import Bms
from cellward_sim.equipment import Charger, Circuit, Supply
from cellward_sim.pack import Pack, parallel_currents_a
from cellward_sim.port import Port, Signals
from cellward_sim.spec import Defects, Surroundings, VehicleSpec

WAKE_EVERY_S = 4 * 3600.0  # a parked BMS wakes this often to check its cells
STANDBY_W = 300.0  # drawn while the contactors are closed and nothing charges
CYCLING_S = 360.0  # how long `cycling_w` is drawn in each hour
TRANSFER_EFFICIENCY = 0.95
TEST_CHARGE_ALLOWANCE = 0.02  # the SOC by which the vehicle may pass its cap on request
RECHARGE_BELOW = 0.01  # charging restarts when the displayed SOC is this far below its target
BMS_TRIP_BELOW_V = 0.2  # the BMS opens the discharge circuit this far below the cells' minimum voltage
SPLIT, JOIN = 1, 2  # values of the signal Command.Packs


class Vehicle:
    """A simulated vehicle. The agent sees only the frames of `step`; the attributes are the truth, for evaluation."""

    def __init__(self, spec: VehicleSpec) -> None:
        self.install_packs(spec)
        self.world, self.defects = Surroundings(ambient_c=spec.ambient_c), Defects()
        self.circuit = Circuit(spec.abilities.circuit_w, spec.ambient_c)
        self.charger, self.supply = Charger(spec.abilities, spec.charger_resume_s), Supply(spec.supply_batteries)
        self.port = Port()
        self.time_s = self.odometer_km = self.idle_s = 0.0
        self.awake, self.contactors_closed, self.split = True, False, False
        self.charging_w = self.helper_w = self.transfer_w = 0.0
        self.joined_across_v = 0.0
        """The largest voltage difference at which packs were ever connected."""
        self.unmet_wh = 0.0
        """Driving energy that the battery could not give."""
        self._charged = False
        self._shown_at_full: float | None = None
        self._sent_s, self._drift = dict[str, float](), dict[str, float]()

    def install_packs(self, spec: VehicleSpec) -> None:
        """Install new packs, each with its own BMS, as at the start or in a pack swap."""
        self.spec, random = spec, Random(spec.seed)
        self.packs = [Pack(spec, random) for _ in range(spec.packs)]
        self.bms = [Bms(pack, random, n - (spec.packs - 1) / 2) for n, pack in enumerate(self.packs)]

    @property
    def standing_w(self) -> float:
        """The present auxiliary load, without the `STANDBY_W` that closed contactors add."""
        cycling = self.time_s % 3600 > 3600 - CYCLING_S
        return self.awake * (self.spec.standing_w + cycling * self.spec.cycling_w) + self.defects.drain_w

    @property
    def soc(self) -> float:
        """The packs' mean true SOC, on the display's scale."""
        return sum(pack.displayable_soc for pack in self.packs) / len(self.packs)

    @property
    def shown_soc(self) -> float:
        """The displayed SOC: the mean of what each pack's BMS reports."""
        return sum(bms.soc for bms in self.bms) / len(self.bms)

    @property
    def unaided_soc(self) -> float:
        """The SOC that would be displayed if the agent had never corrected it."""
        return sum(bms.unaided_soc for bms in self.bms) / len(self.bms)

    @property
    def lowest_cell_v(self) -> float:
        return min(min(pack.cell_v) for pack in self.packs)

    @property
    def highest_cell_v(self) -> float:
        return max(max(pack.cell_v) for pack in self.packs)

    @property
    def coldest_c(self) -> float:
        return min(pack.temperature_c for pack in self.packs)

    @property
    def nameplate_wh(self) -> float:
        """The energy of all packs at their nameplate capacity and their present voltage."""
        return self.spec.capacity_ah * sum(pack.voltage_v for pack in self.packs)

    @property
    def command(self) -> Signals | None:
        """The signals of the agent's latest command message, or None if that has timed out."""
        return self.port.fresh("Command")

    def step(self, dt_s: float, frames: Iterable[can.Message] = ()) -> list[can.Message]:
        self.port.receive(() if self.spec.stock else frames, dt_s)
        self.advance(dt_s)
        if self.spec.stock:
            state = self.bms, self.world, self.odometer_km, self.defects.trouble_codes, self.time_s
            return j1939.frames(*state) if self.awake and self.supply.soc > 0 else []
        due = (item for item in self.messages().items() if self._is_due(item[0]))
        return [self.port.frame(name, self._drifted(name, values), self.defects, self.time_s) for name, values in due]

    def _is_due(self, name: str) -> bool:
        period_s = self.spec.periods_s.get(name.rstrip("1234"), 0.0)
        if name in self.defects.silent_messages or self.time_s < self._sent_s.get(name, -period_s) + period_s:
            return False
        self._sent_s[name] = self.time_s
        return True

    def _drifted(self, name: str, values: Signals) -> Signals:
        return {signal: value + self._drift.get(f"{name}.{signal}", 0.0) for signal, value in values.items()}

    def _advance_drift(self, dt_s: float) -> None:
        """Advance the drifting signals. Current and SOC drift inside the BMS; the others only on the bus."""
        for name, per_h in self.defects.drifting_signals.items():
            message, signal = name.split(".")
            if signal == "Current" and message.startswith("Pack"):
                self.bms[int(message[-1]) - 1].sensor_drift_a += per_h * dt_s / 3600
            elif signal == "Soc":
                self.bms[int(message[-1]) - 1].count_drift_per_h = per_h / 100
            else:
                self._drift[name] = self._drift.get(name, 0.0) + per_h * dt_s / 3600

    def advance(self, dt_s: float) -> None:
        """Advance the physics under the commands that the port holds, without receiving or sending frames."""
        self.time_s += dt_s
        self._advance_drift(dt_s)
        command, world, abilities = self.command, self.world, self.spec.abilities
        for number, bms in enumerate(self.bms, 1):
            if (advice := self.port.fresh(f"Soc{number}")) and advice["Adopt"]:
                bms.adopt(advice)
        offer_w = self.charger.offer_w(command, world.plugged, self.defects, dt_s)
        blocked = (
            self.defects.isolation or self.defects.bms or (self.defects.contactors_dead and not self.contactors_closed)
        )
        if world.key_on or blocked or not self._wants_charge(command):
            offer_w = 0.0
        self._update_switching(command, offer_w > 0, dt_s)
        undervoltage = self.lowest_cell_v < self.spec.chemistry.v_min - BMS_TRIP_BELOW_V
        if rated_v := self.spec.rated_at_cell_v:
            fraction = (self.packs[0].voltage_v / self.spec.series / rated_v) ** 2
            self.circuit.rated_w = fraction * self.spec.abilities.circuit_w
        self.circuit.step(command, self.defects, undervoltage, world.ambient_c, dt_s)
        helping = command and command["HelperLoads"] and self.contactors_closed
        self.helper_w = abilities.helper_load_w if helping else 0.0
        coldest_c = self.coldest_c
        heating = (offer_w > 0 or world.key_on) and coldest_c < abilities.charge_full_c and not self.defects.heater_dead
        currents_a = self._currents_a(
            command, min(offer_w, abilities.charger_w * self.charger.accepted_fraction(coldest_c)), dt_s
        )
        connected = (
            self.contactors_closed
            or bool(self.circuit.power_w or self.transfer_w or self.standing_w)
            or len(self.packs) > 1
        )
        for pack, bms, current_a in zip(self.packs, self.bms, currents_a, strict=True):
            balancing = bool(command and command["Balance"])
            pack.step(current_a, dt_s, world.ambient_c, abilities.heater_k_per_h * heating, balancing)
            bms.step(dt_s, connected and self.awake)
        fed = (self.contactors_closed and not self.defects.converter_failed) or offer_w > 0
        self.supply.step(self.awake, fed, dt_s)
        self.odometer_km += world.speed_kmh * dt_s / 3600

    def _wants_charge(self, command: Signals | None) -> bool:
        """Decide whether to charge. After reaching its target, the vehicle waits until the SOC has fallen again."""
        target = 1.0 if self.world.charge_to_full else self.spec.usual_soc
        if command and command["ChargeTo"]:
            target = min(command["ChargeTo"] / 100, self.spec.abilities.max_soc + TEST_CHARGE_ALLOWANCE)
            self._charged = False
        if any(bms.full for bms in self.bms) or (self.spec.stops_at_shown_full and self.shown_soc >= 1):
            self._shown_at_full = 1.0 if self.spec.corrects_at_full else self.shown_soc
        elif self._shown_at_full and self.shown_soc <= self._shown_at_full - RECHARGE_BELOW:
            self._shown_at_full = None
        if self._shown_at_full or (target < 1 and self.shown_soc >= target):
            self._charged = True
        elif self.shown_soc < target - RECHARGE_BELOW or target >= 1:
            self._charged = False
        return not self._charged

    def _update_switching(self, command: Signals | None, charging: bool, dt_s: float) -> None:
        """Wake or sleep, switch the traction contactors, and split or join the packs."""
        needed = self.world.key_on or charging
        kept_awake = bool(command and command["StayAwake"])
        has_activity = needed or kept_awake or self.world.driver_request or self.idle_s > WAKE_EVERY_S
        self.awake = bool(has_activity) or self.idle_s < self.spec.sleeps_after_s
        self.idle_s = 0.0 if has_activity else self.idle_s + dt_s
        opened = command and command["OpenContactors"] and self.spec.abilities.opens_contactors
        can_close = self.contactors_closed or not self.defects.contactors_dead
        self.contactors_closed = can_close and (needed or (kept_awake and not opened))
        asked = command["Packs"] if command else 0
        difference_v = max(pack.voltage_v for pack in self.packs) - min(pack.voltage_v for pack in self.packs)
        if asked == SPLIT:
            self.split = len(self.packs) > 1 and (self.split or not self.defects.split_dead)
        elif (
            self.split
            and not self.defects.join_dead
            and (asked == JOIN or difference_v < self.spec.abilities.join_within_v / 2)
        ):
            self.split, self.joined_across_v = False, max(self.joined_across_v, difference_v)

    def _currents_a(self, command: Signals | None, offer_w: float, dt_s: float) -> list[float]:
        """Return each pack's current in this step, from all loads, the charger and any transfer between packs."""
        packs, world = self.packs, self.world
        self.charging_w = min(offer_w, self._advised_w("Charge"))
        drive_w = min(max(world.drive_w, -self._advised_w("Charge")), self._advised_w("Discharge")) * world.key_on
        power_w = drive_w + self.circuit.power_w + self.helper_w + self.standing_w - self.charging_w
        power_w += STANDBY_W * (self.contactors_closed and not self.charging_w)
        # Split packs are used one at a time: the fullest for a discharge, and the emptiest for a charge.
        pick = max if power_w > 0 else min
        serving = [pick(packs, key=lambda pack: pack.soc)] if self.split else packs
        amps = parallel_currents_a(serving, power_w, dt_s) if power_w or len(serving) > 1 else [0.0]
        driving = world.key_on and world.drive_w > 0
        if (power_w < 0 or driving) and self.spec.enforces_limits:  # the discharge circuit ignores the limits
            allowed_fraction = min(
                pack.within_limits_a(a, dt_s) / a if a * power_w > 0 else 1
                for pack, a in zip(serving, amps, strict=True)
            )
            amps = [a * allowed_fraction for a in amps]
            self.charging_w *= allowed_fraction
            self.unmet_wh += max(0.0, drive_w) * (1 - allowed_fraction) * dt_s / 3600
        elif min(amps) < 0 <= power_w:  # a BMS does not let one pack overcharge the other
            allowed = [pack.within_limits_a(a, dt_s) if a < 0 else a for pack, a in zip(serving, amps, strict=True)]
            reduction = (sum(allowed) - sum(amps)) / max(1e-9, sum(a for a in amps if a > 0))
            amps = [a * (1 - reduction) if a > 0 else a for a in allowed]
        by_pack = dict(zip(serving, amps, strict=True))
        fraction = command["TransferShare"] / 100 if command and self.split and not self.defects.transfer_dead else 0.0
        self.transfer_w = fraction * self.spec.abilities.transfer_w
        currents_a = [by_pack.get(pack, 0.0) for pack in packs]
        if command and self.transfer_w:
            others_w = -self.transfer_w / (len(packs) - 1)
            for index, pack in enumerate(packs):
                watts = self.transfer_w if index == command["TransferPack"] else others_w
                currents_a[index] += watts * (TRANSFER_EFFICIENCY if watts < 0 else 1) / pack.voltage_v
        return currents_a

    def _advised_w(self, direction: str) -> float:
        """Return the agent's 30 s power limit for "Charge" or "Discharge", or infinity if it sends none."""
        advice = [self.port.fresh(f"{direction}Limits{number}") for number in range(1, len(self.packs) + 1)]
        weakest_w = min((1000 * limits["Power30s"] for limits in advice if limits), default=float("inf"))
        return weakest_w * (1 if self.split else len(self.packs))

    def messages(self) -> dict[str, Signals]:
        """Return the signals of each message in cellward.dbc, or nothing while the vehicle is asleep or unpowered."""
        if not (self.awake and self.supply.soc > 0):
            return {}
        world, defects, circuit = self.world, self.defects, self.circuit
        messages: dict[str, Signals] = {
            "Vehicle": {
                "KeyOn": world.key_on,
                "Plugged": world.plugged,
                "ContactorsClosed": self.contactors_closed,
                "PacksSplit": self.split,
                "Speed": world.speed_kmh,
                "SupplyVoltage": self.supply.voltage_v,
                "AmbientTemperature": world.ambient_c,
                "DriverRequest": world.driver_request,
                "IsolationFault": defects.isolation,
                "BmsFault": defects.bms,
                "SocFault": defects.soc,
                "ChargerFault": self.charger.timed_out or not defects.charger_fraction,
                "FaultCode": 1 if defects.isolation else 2 if defects.bms else 3 if defects.soc else 0,
            },
            "Trip": {"Odometer": self.odometer_km, "Mass": world.mass_kg, "Route": world.route},
            "Circuit": {
                "MainClosed": circuit.main_closed,
                "BackupClosed": circuit.backup_closed,
                "Current": circuit.power_w / self.packs[0].voltage_v,
                "Temperature": circuit.temperature_c,
                "CoolantFlow": circuit.coolant_lpm,
            },
        }
        for number, bms in enumerate(self.bms, 1):
            messages |= {f"Pack{number}": bms.pack_signals(), f"Cells{number}": bms.cell_signals()}
            if "Temperatures" in self.spec.periods_s:
                cells = messages[f"Cells{number}"]
                messages[f"Temperatures{number}"] = {name: cells[name] for name in cells if "Temperature" in name}
        return messages
