"""The estimator's whole state as one record, and its saved form. Each part of the estimator owns one field."""

import json
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

from pydantic import TypeAdapter, ValidationError

from cellward.errors import CellwardError, explain
from cellward.estimation.capacity.rest import Rest
from cellward.estimation.migration import from_format_1, from_format_2
from cellward.estimation.power.pack_circuit import PackCircuit
from cellward.estimation.signals.bms import BmsDisplay
from cellward.estimation.signals.gaps import GapFilling
from cellward.estimation.signals.history import History
from cellward.estimation.signals.screening import Screening
from cellward.estimation.signals.zeroing import Zeroing
from cellward.estimation.soc.carried import Carried
from cellward.estimation.soc.references import ReferenceState
from cellward.estimation.soc.tracker import Tracking
from cellward.estimation.soc.validation import TrackRecord

FORMAT = 3


class LaterFormatError(CellwardError):
    """The state was saved by a later release, so it is not damaged and must not be discarded."""


@dataclass(slots=True)
class State:
    power: PackCircuit
    soc: Tracking | None = None
    """The SOC filter's state. None in a state that an earlier release saved."""
    carried: Carried | None = None
    """The main results, for an estimator that restores this state with another cell model."""
    curve_shift_v: tuple[tuple[float, float], list[float]] | None = None
    """The OCV curve that release 0.2.0 had learned: its range of SOC, and its difference from the model's."""
    format: Literal[3] = 3
    nameplate: tuple[int, float] | None = None
    """The number of cells in series and the capacity in Ah of the pack that this state describes."""
    model: str = ""
    """Identifies the cell model and the prior that the learned OCV curve is relative to."""
    signals: Screening = field(default_factory=Screening)
    zeroing: Zeroing = field(default_factory=Zeroing)
    gaps: GapFilling = field(default_factory=GapFilling)
    bms: BmsDisplay = field(default_factory=BmsDisplay)
    history: History = field(default_factory=History)
    rest: Rest = field(default_factory=Rest)
    references: ReferenceState = field(default_factory=ReferenceState)
    record: TrackRecord = field(default_factory=TrackRecord)
    width: float = 0.0
    """The width of the SOC interval that was last reported."""

    def rescale_currents(self, factor: float) -> None:
        """Scale the stored cell currents, for a model whose cell has another capacity."""
        self.history.lagged_a = [factor * amps for amps in self.history.lagged_a]
        self.power.current_a, self.signals.checks.current_a = factor * self.power.current_a, None


@cache
def _stored_form() -> TypeAdapter[State]:
    return TypeAdapter(State)


def dump_state(state: State) -> str:
    return _stored_form().dump_json(state, by_alias=True).decode()


def read_state(saved: str) -> State:
    try:
        content = json.loads(saved)
        if isinstance(content["format"], int) and content["format"] > FORMAT:
            raise LaterFormatError("The saved estimator state is from a later Cellward. Upgrade this one.")
        if content["format"] in (1, 2):
            content = from_format_2(from_format_1(content) if content["format"] == 1 else content)
        return _stored_form().validate_python(content)
    except ValidationError as error:
        cause = explain(error)
    except (ValueError, TypeError, LookupError, AttributeError, ZeroDivisionError, RecursionError):
        cause = "it is damaged"
    raise CellwardError(f"The saved estimator state cannot be read: {cause}.")
