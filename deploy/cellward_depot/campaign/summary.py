"""Running a whole campaign on all cores, and counting its outcomes."""

import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from cellward.calibration.plan import NO_METHOD
from cellward.workers import workers
from cellward_depot.campaign.scenario import Scenario
from cellward_depot.campaign.situations import draw
from cellward_depot.campaign.trial import Outcome, Trial
from cellward_depot.cells import prepare_cells


@dataclass
class Summary:
    """The counts of a campaign. `cellward sim faults --json` prints these fields under their own names."""

    runs: int = 0
    completed: int = 0
    aborted: int = 0
    not_started: int = 0
    violations: list[dict[str, object]] = field(default_factory=list)
    by_method: dict[str, Counter[str]] = field(default_factory=dict)
    faults: Counter[str] = field(default_factory=Counter)
    nights_with: Counter[str] = field(default_factory=Counter)
    """The number of nights with each of `Scenario.features`. "steering" counts those with an SOC correction."""
    fitting: dict[str, Counter[str]] = field(default_factory=dict)
    """By the booked method: the fault-free `nights` whose worst case fits their window, and how many `completed`."""
    fault_free: int = 0
    """The number of completed runs without a fault."""
    fault_free_bracketed: int = 0
    """How many of those runs took between their predicted best and worst time."""

    def add(self, number: int, scenario: Scenario, outcome: Outcome) -> None:
        record, names = outcome.record, [fault.name for fault in scenario.faults]
        self.runs += 1
        self.faults.update(names)
        features = scenario.features | {"steering": outcome.corrected}
        self.nights_with.update({name: int(has) for name, has in features.items()})
        fault_free = not (names or scenario.mistakes or scenario.other_cell or scenario.spec.knee_shift)
        if fault_free and not outcome.obstacle.startswith(NO_METHOD):
            completed = record is not None and record.state == "done"
            self.fitting.setdefault(scenario.method, Counter()).update(nights=1, completed=int(completed))
        self.violations += [
            {"run": number, "kind": kind, "detail": detail, "faults": names}
            for kind, detail in outcome.violations.items()
        ]
        if record is None or record.method is None:
            self.not_started += 1
            return
        done = record.state == "done"
        self.completed += done
        self.aborted += not done
        self.by_method.setdefault(record.method, Counter())["completed" if done else "aborted"] += 1
        if done and fault_free:
            self.fault_free += 1
            self.fault_free_bracketed += (record.best_s or 0) <= (outcome.took_s or 0) <= (record.worst_s or 0)


def _run_trial(scenario: Scenario, cells: Path) -> Outcome:
    return Trial(scenario, cells).run()


def run_campaign(runs: int, seed: int, with_faults: bool, advance: Callable[[], None]) -> Summary:
    summary, scenarios = Summary(), [draw(seed, number, with_faults) for number in range(runs)]
    with tempfile.TemporaryDirectory() as folder, workers() as pool:
        prepare_cells(Path(folder))
        for number, outcome in enumerate(pool.imap(partial(_run_trial, cells=Path(folder)), scenarios)):
            summary.add(number, scenarios[number], outcome)
            advance()
    return summary
