"""All that the estimator knows, in one record that is saved whole."""

from dataclasses import dataclass, field
from functools import cache
from typing import Literal

from pydantic import TypeAdapter

from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.capacity.filter import CapacityFilter
from cellward.estimation.power.circuit import CircuitFilter
from cellward.estimation.power.gains import Ageing
from cellward.estimation.power.imbalance import Imbalance
from cellward.estimation.signals.faults import SensorChecks
from cellward.estimation.soc.filter import SocFilter
from cellward.estimation.soc.unseen_history import History

ASSUMED_TEMPERATURE_C = 25.0


@dataclass(slots=True)
class State:
    """Currents and voltages here are one cell's."""

    soc: SocFilter
    circuit: CircuitFilter
    capacity: CapacityFilter
    format: Literal[1] = 1
    memory: History = field(default_factory=History)
    checks: SensorChecks = field(default_factory=SensorChecks)
    ageing: Ageing = field(default_factory=Ageing)
    low_cell: Imbalance = field(default_factory=Imbalance)
    high_cell: Imbalance = field(default_factory=Imbalance)
    time_s: float | None = None
    current_a: float = 0.0
    surface_soc: float = 0.5
    below_v: float | None = None
    above_v: float | None = None
    voltage_seen: bool = False
    temperature_c: float = ASSUMED_TEMPERATURE_C
    hottest_c: float = ASSUMED_TEMPERATURE_C
    temperature_seen: bool = False
    gap_s: float = 0.0
    width: float = 0.0
    """Of the interval that was last reported."""
    rest_s: float = 0.0
    rest_v: float | None = None
    last_rest: SocBound | None = None
    zero_s: float = 0.0
    zero_as: float = 0.0
    suspected_fade: float = 0.0


@cache
def stored_form() -> TypeAdapter[State]:
    return TypeAdapter(State)
