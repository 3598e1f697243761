"""What a vehicle can do for a calibration, as its profile states it."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from cellward.files.settings import Strict

MIN_CIRCUIT_W_PER_PACK = 200.0


class Abilities(Strict):
    charge_source: Literal["plug", "generator", "none"] = "none"
    charger_w: NonNegativeFloat = 0.0
    max_soc: float = Field(1.0, gt=0, le=1)
    """The vehicle refuses to charge past this."""
    hold_timeout_s: PositiveFloat = 3600.0
    """A held charging session ends after this long without current."""
    circuit_w: NonNegativeFloat = 0.0
    helper_load_w: NonNegativeFloat = 0.0
    """Heaters and other loads that can be switched on to help the circuit."""
    transfer_w: NonNegativeFloat = 0.0
    standby_w: NonNegativeFloat = 500.0
    """The most that the parked vehicle draws with its contactors closed."""
    opens_contactors: bool = False
    balances: bool = False
    join_within_v: PositiveFloat = 8.0
    """Packs may be reconnected when their voltages are this close."""
    circuit_max_c: float = 90.0
    coolant_min_lpm: NonNegativeFloat = 2.0
    supply_min_v: PositiveFloat = 11.6
    supply_feed_v: PositiveFloat = 12.1
    """Below this the contactors are closed for a while, to recharge the low-voltage battery."""
    charge_min_c: float = 0.0
    charge_full_c: float = 15.0
    """Charging power rises from nothing at `charge_min_c` to all of it here."""
    heater_k_per_h: NonNegativeFloat = 0.0
    cooling_time_h: PositiveFloat = 15.0
    """The time constant with which a parked pack takes on the air's temperature."""
    acceptable_discharge_h: PositiveFloat = 8.0
