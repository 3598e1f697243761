"""How long each part of a calibration takes, at best and at worst."""

import math
from dataclasses import dataclass

from cellward.calibration.abilities import Abilities
from cellward.calibration.battery import Battery

PROOF_S = (15.0, 120.0)  # how long the pre-checks take, at best and at worst
WARM_WITHIN_K = 1.0  # a pack this close to `charge_full_c` is warm enough
SHORTEST_REST_S = 1800.0
POWER_UNCERTAINTY = 0.05  # a charger or a load is within this fraction of its rating
MEASURED_POWER_UNCERTAINTY = 0.02  # and within this fraction of what commissioning measured
WORST_DERATING = 0.85  # of the circuit's power, on average, when it runs hot
TRANSFER_EFFICIENCY = 0.94
TAPER_FROM_SOC = 0.95
TAPER_S = (0.0, 3600.0)  # the constant-voltage end of a full charge, in a warm pack
TEMPERATURE_UNCERTAINTY_K = 2.0
CHARGE_STEP_S = 300.0
USUAL_REST_FRACTION = 0.3  # of the longest rest; a slower rest is cut short in time, and only its result is lost
HOLD_TEST_S = (3600.0, 6600.0)  # a commissioning run's charging pauses and other tests, at best and at worst
LONGEST_CHARGE_S = 3 * 86400.0


@dataclass(frozen=True)
class Case:
    """The best or the worst case, which takes every uncertain quantity at its favourable or unfavourable end."""

    worst: bool
    battery: Battery
    abilities: Abilities
    cell_c: float
    ambient_c: float
    measured: bool = False
    """Whether the powers are those that commissioning has measured."""

    @property
    def capacity_ah(self) -> float:
        return self.battery.capacity_high_ah if self.worst else self.battery.capacity_low_ah

    def rated(self, power_w: float) -> float:
        """A rated power, moved to this case's end of its uncertainty."""
        uncertainty = MEASURED_POWER_UNCERTAINTY if self.measured else POWER_UNCERTAINTY
        return power_w * (1 - uncertainty if self.worst else 1 + uncertainty)

    def cell_after_c(self, parked_s: float) -> float:
        """The cell temperature that is forecast after parking for this long."""
        kept = math.exp(-parked_s / 3600 / self.abilities.cooling_time_h)
        forecast_c = self.ambient_c + (self.cell_c - self.ambient_c) * kept
        # The margin is larger upwards, because use also warms the pack.
        return forecast_c + (-TEMPERATURE_UNCERTAINTY_K if self.worst else 2 * TEMPERATURE_UNCERTAINTY_K)


def charge_share(abilities: Abilities, cell_c: float) -> float:
    """The fraction of the charger's power that cells at this temperature accept."""
    span_k = max(1e-3, abilities.charge_full_c - abilities.charge_min_c)
    return min(1.0, max(0.0, (cell_c - abilities.charge_min_c) / span_k))


def longest_rest_s(cell_c: float) -> float:
    """The longest that a rest may take. Relaxation slows in the cold: two hours at 25 °C, and three at freezing."""
    return 7200.0 + 144.0 * min(35.0, max(0.0, 25.0 - cell_c))


def rest_s(case: Case, parked_s: float) -> float:
    longest_s = longest_rest_s(case.cell_after_c(parked_s))
    return longest_s * (USUAL_REST_FRACTION if case.measured else 1) if case.worst else SHORTEST_REST_S


def discharge_s(case: Case, from_soc: float, to_soc: float) -> float:
    abilities = case.abilities
    power_w = case.rated(
        abilities.circuit_w * (WORST_DERATING if case.worst and not case.measured else 1) + abilities.helper_load_w
    )
    if not case.worst:
        power_w += abilities.standby_w
    energy_wh = case.battery.energy_wh(to_soc, from_soc, case.capacity_ah)
    # Losses shorten a discharge, so only the best case counts on them. They are doubled to cover hysteresis.
    kept = 1.0 if case.worst else 1 - 2 * case.battery.loss_fraction(power_w)
    return 3600 * energy_wh * kept / power_w


def transfer_s(case: Case, soc_moved: float) -> float:
    """The time to move this much of one pack's SOC to the others."""
    mean_v = case.battery.energy_wh(0.05, 0.95 if case.worst else 0.3, 1.0) / (0.9 if case.worst else 0.25)
    energy_wh = max(0.0, soc_moved) * case.capacity_ah / case.battery.packs * mean_v
    return 3600 * energy_wh / case.rated(case.abilities.transfer_w) * (1.0 if case.worst else TRANSFER_EFFICIENCY)


def needs_warming(abilities: Abilities, cell_c: float) -> bool:
    """Whether the test charge must wait for the heater. Without a heater, a run relies on the power that it sees."""
    return bool(abilities.heater_k_per_h) and cell_c < abilities.charge_full_c - WARM_WITHIN_K


def warming_s(case: Case) -> float:
    """The time to heat the pack for the test charge. It is infinite if the heater cannot overcome the cold."""
    abilities = case.abilities
    if not needs_warming(abilities, case.cell_c):
        return 0.0
    warm_c = abilities.charge_full_c - WARM_WITHIN_K
    loss_k_per_h = ((warm_c if case.worst else case.cell_c) - case.ambient_c) / abilities.cooling_time_h
    net_k_per_h = case.rated(abilities.heater_k_per_h) - loss_k_per_h
    lack_k = max(0.0, warm_c - case.cell_c + (1 if case.worst else -1))
    return 3600 * lack_k / net_k_per_h if net_k_per_h > 0 else math.inf


def charge_s(case: Case, from_soc: float, to_soc: float, parked_s: float) -> float:
    """The time to charge, with cold derating and heating. It is infinite if the charge would never end."""
    energy_wh = case.battery.energy_wh(from_soc, to_soc, case.capacity_ah)
    if not energy_wh:
        return 0.0
    if case.worst:
        energy_wh *= 1 + 2 * case.battery.loss_fraction(case.abilities.charger_w)
    taper_s = TAPER_S[case.worst] if to_soc > TAPER_FROM_SOC else 0.0
    return _charging_s(case, energy_wh, case.cell_after_c(parked_s)) + taper_s


def _charging_s(case: Case, energy_wh: float, cell_c: float) -> float:
    abilities, elapsed_s = case.abilities, 0.0
    full_w = case.rated(abilities.charger_w)
    while elapsed_s < LONGEST_CHARGE_S:
        accepted = charge_share(
            abilities, cell_c if case.worst else cell_c + abilities.heater_k_per_h * CHARGE_STEP_S / 3600
        )
        power_w = full_w * accepted
        stays_warm = accepted == 1 and (case.ambient_c >= abilities.charge_full_c or not case.worst)
        if power_w > 0 and (stays_warm or energy_wh <= power_w * CHARGE_STEP_S / 3600):
            return elapsed_s + 3600 * energy_wh / power_w
        energy_wh -= power_w * CHARGE_STEP_S / 3600
        drift_k_per_h = (case.ambient_c - cell_c) / abilities.cooling_time_h
        if not case.worst:  # the charge itself may make up for the cooling
            drift_k_per_h = max(0.0, drift_k_per_h) + accepted * 2 * TEMPERATURE_UNCERTAINTY_K
        heating_k_per_h = case.rated(abilities.heater_k_per_h) if cell_c < abilities.charge_full_c else 0.0
        cell_c += (drift_k_per_h + heating_k_per_h) * CHARGE_STEP_S / 3600
        elapsed_s += CHARGE_STEP_S
    return math.inf
