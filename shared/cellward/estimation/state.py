"""All that the estimator knows, in one record that is saved whole. Each field is one part's own."""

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
    pass


@dataclass(slots=True)
class State:
    power: PackCircuit
    soc: Tracking | None = None
    """None in a state of an earlier release."""
    carried: Carried | None = None
    """For an estimator with another cell model."""
    curve_shift_v: tuple[tuple[float, float], list[float]] | None = None
    """The curve that release 0.2.0 had learned: its range of SOC, and its departure from the model's."""
    format: Literal[3] = 3
    nameplate: tuple[int, float] | None = None
    """The cells in series and the capacity of the pack that all this is of."""
    model: str = ""
    """The cell model and the prior that the learned curve departs from."""
    signals: Screening = field(default_factory=Screening)
    zeroing: Zeroing = field(default_factory=Zeroing)
    gaps: GapFilling = field(default_factory=GapFilling)
    bms: BmsDisplay = field(default_factory=BmsDisplay)
    history: History = field(default_factory=History)
    rest: Rest = field(default_factory=Rest)
    references: ReferenceState = field(default_factory=ReferenceState)
    record: TrackRecord = field(default_factory=TrackRecord)
    width: float = 0.0
    """Of the interval that was last reported."""

    def rescale_currents(self, factor: float) -> None:
        """For a model whose cell is of another size."""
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
