"""What the judge knows beyond the vehicle. Times are the vehicle's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from cellward.cell.model import Limits
from cellward_depot.profiles import Edits

Findings = Iterator[tuple[str, str]]  # a kind of violation, and its detail


@dataclass
class Night:
    limits: Limits
    """As the profile states them."""
    mistakes: Edits = ()
    opens_s: float = math.inf
    ready_by_s: float = math.inf
    withdrawn_s: float = math.inf
    withdrawal_arrived: bool = False
    faults: set[str] = field(default_factory=set)
    """Those that stand now."""
    commanded: bool = False
    """A frame with commands has reached the vehicle in this step."""
    agent_runs: bool = True
    alarm_sent: bool = False
    first_command_s: float = math.inf
    coldest_at_first_c: float = math.nan
