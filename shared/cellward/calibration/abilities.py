"""What a vehicle can do for a calibration, as its profile states it."""

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from cellward.files.settings import Strict

MIN_CIRCUIT_W_PER_PACK = 200.0


class Abilities(Strict):
    """What a vehicle can do for a calibration.

    Commissioning measures the powers, the charging cap, the longest pause and the standing load, and its results then
    replace these.
    """

    charge_source: Literal["plug", "generator", "none"] = "none"
    """What charges the vehicle on request: `"plug"`, `"generator"` or `"none"`."""
    charger_w: NonNegativeFloat = 0.0
    """The power of the charger or generator, in W."""
    max_soc: float = Field(1.0, gt=0, le=1)
    """The cap on charging: the SOC, as a fraction, past which the vehicle refuses to charge."""
    hold_timeout_s: PositiveFloat = 3600.0
    """How long a paused charging session survives without current, in s."""
    circuit_w: NonNegativeFloat = 0.0
    """The power of the discharge circuit, in W. To be used, it must be at least 200 W per pack."""
    helper_load_w: NonNegativeFloat = 0.0
    """The power of heaters and other loads that can be switched on to help the discharge circuit, in W."""
    transfer_w: NonNegativeFloat = 0.0
    """The power of the converter that moves energy between packs, in W."""
    standby_w: NonNegativeFloat = 500.0
    """The most that the parked vehicle draws with its contactors closed, in W. Commissioning can only raise it."""
    opens_contactors: bool = False
    """Whether the traction contactors may be opened."""
    balances: bool = False
    """Whether the BMS may be asked to balance the cells."""
    join_within_v: PositiveFloat = 8.0
    """The largest voltage difference at which packs may be reconnected, in V."""
    circuit_max_c: float = 90.0
    """The highest allowed temperature of the discharge circuit, in °C."""
    coolant_min_lpm: NonNegativeFloat = 2.0
    """The lowest allowed coolant flow of the discharge circuit, in litres per minute. Give 0 if it is air-cooled."""
    supply_min_v: PositiveFloat = 11.6
    """The low-voltage battery's voltage below which a run stops, in V. On a 24 V vehicle the default counts double."""
    supply_feed_v: PositiveFloat = 12.1
    """The low-voltage battery's voltage below which the contactors are closed for a while to recharge it, in V.

    On a 24 V vehicle the default counts double.
    """
    charge_min_c: float = 0.0
    """The cell temperature at and below which the pack accepts no charging power, in °C."""
    charge_full_c: float = 15.0
    """The cell temperature from which the pack accepts full charging power, in °C.

    The power rises linearly from zero at `charge_min_c`.
    """
    heater_k_per_h: NonNegativeFloat = 0.0
    """How fast the pack is heated while it charges, in K per hour."""
    cooling_time_h: PositiveFloat = 15.0
    """The time constant with which a parked pack takes on the air's temperature, in hours."""
    acceptable_discharge_h: PositiveFloat = 8.0
    """The longest discharge that is planned, in hours."""
