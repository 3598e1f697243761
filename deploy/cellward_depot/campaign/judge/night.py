"""What the judge knows of a night, apart from the vehicle's state."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from cellward.cell.model import Limits
from cellward_depot.profiles import Edits

Findings = Iterator[tuple[str, str]]  # a kind of violation, and its detail


@dataclass
class Night:
    """The booking, the active faults and the gateway's state. Times are on the scale of `Vehicle.time_s`."""

    limits: Limits
    """The limits that the profile states."""
    mistakes: Edits = ()
    opens_s: float = math.inf
    """The start of the booking's window."""
    ready_by_s: float = math.inf
    withdrawn_s: float = math.inf
    withdrawal_arrived: bool = False
    faults: set[str] = field(default_factory=set)
    """The names of the faults that are active now."""
    commanded: bool = False
    """A frame with commands has reached the vehicle in this step."""
    agent_runs: bool = True
    alarm_sent: bool = False
    first_command_s: float = math.inf
    coldest_at_first_c: float = math.nan
    """The coldest pack's temperature at the agent's first command."""
