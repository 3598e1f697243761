"""All that the estimator knows, in one record that is saved whole. Each field is one part's own."""

import json
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Literal

from pydantic import TypeAdapter, ValidationError

from cellward.errors import CellwardError, explain
from cellward.estimation.capacity.filter import CapacityFilter
from cellward.estimation.capacity.rest import Rest
from cellward.estimation.learning.full_charge import FullChargeDetector
from cellward.estimation.learning.knowledge import Knowledge
from cellward.estimation.learning.spread import Spread
from cellward.estimation.learning.track_record import TrackRecord
from cellward.estimation.power.pack_circuit import PackCircuit
from cellward.estimation.signals.bms import BmsGauge
from cellward.estimation.signals.screening import Screening
from cellward.estimation.signals.silence import Silence
from cellward.estimation.signals.zeroing import Zeroing
from cellward.estimation.soc.filter import SocFilter
from cellward.estimation.soc.unseen_history import History

FORMAT = 2


class LaterFormatError(CellwardError):
    pass


@dataclass(slots=True)
class State:
    power: PackCircuit
    capacity: CapacityFilter
    soc: SocFilter | None = None
    """Of a cell that matches its model. Any other pack has `knowledge`."""
    knowledge: Knowledge | None = None
    format: Literal[2] = 2
    nameplate: tuple[int, float] | None = None
    """The cells in series and the capacity of the pack that all this is of."""
    signals: Screening = field(default_factory=Screening)
    zeroing: Zeroing = field(default_factory=Zeroing)
    silence: Silence = field(default_factory=Silence)
    bms: BmsGauge = field(default_factory=BmsGauge)
    history: History = field(default_factory=History)
    rest: Rest = field(default_factory=Rest)
    charge: FullChargeDetector = field(default_factory=FullChargeDetector)
    record: TrackRecord = field(default_factory=TrackRecord)
    spread: Spread | None = None
    gap_s: float = 0.0
    width: float = 0.0
    """Of the interval that was last reported."""

    def rescale_currents(self, factor: float) -> None:
        """For a model whose cell is of another size."""
        self.history.lagged_a = [factor * amps for amps in self.history.lagged_a]
        self.power.current_a, self.signals.checks.current_a = factor * self.power.current_a, None
        if self.soc:
            self.soc.window.drives[1:] = [factor * amps for amps in self.soc.window.drives[1:]]
        if self.knowledge:
            self.knowledge.window.lags = [factor * amps for amps in self.knowledge.window.lags]


@cache
def _stored_form() -> TypeAdapter[State]:
    return TypeAdapter(State)


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """It had the same filters, and loose fields where there are parts now."""

    def part(*names: str) -> dict[str, Any]:
        return {name: old[name] for name in names}

    temperatures = part("temperature_c", "hottest_c", "temperature_seen")
    return part("capacity", "gap_s", "width") | {
        "soc": old["soc"] | part("suspected_fade"),
        "power": part("circuit", "ageing", "low_cell", "high_cell", "current_a", "surface_soc"),
        "signals": part("checks", "time_s", "below_v", "above_v", "voltage_seen") | temperatures,
        "history": old["memory"],
        "rest": {"seconds": old["rest_s"], "voltage_v": old["rest_v"], "last": old["last_rest"]},
    }


def dump_state(state: State) -> str:
    return _stored_form().dump_json(state).decode()


def read_state(saved: str) -> State:
    try:
        content = json.loads(saved)
        if isinstance(content["format"], int) and content["format"] > FORMAT:
            raise LaterFormatError("The saved estimator state is from a later Cellward. Upgrade this one.")
        return _stored_form().validate_python(_from_format_1(content) if content["format"] == 1 else content)
    except ValidationError as error:
        cause = explain(error)
    except (ValueError, TypeError, KeyError, RecursionError):
        cause = "it is damaged"
    raise CellwardError(f"The saved estimator state cannot be read: {cause}.")
