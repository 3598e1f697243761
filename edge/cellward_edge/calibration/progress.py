"""Reports each step in a booking's life cycle to the cloud."""

from dataclasses import dataclass
from typing import Literal

from cellward.messages import Event, Progress
from cellward_edge.calibration.bookings import BY_DRIVER, HeldBooking
from cellward_edge.calibration.routine.run import Run
from cellward_edge.calibration.state import CalibrationState

KEPT_RECORDS = 10

Outcome = Literal["accepted", "running", "done", "aborted", "missed", "cancelled"]


@dataclass
class ProgressLog:
    state: CalibrationState
    events: list[Event]

    def report(
        self,
        held: HeldBooking,
        now: float,
        outcome: Outcome,
        reason: str,
        run: Run | None = None,
        bms_corrected: bool | None = None,
    ) -> None:
        progress = Progress(
            at=now,
            booking=held.booking,
            state=outcome,
            origin=held.origin,
            reason=reason,
            driver_cancelled=held.withdrawn == BY_DRIVER,
            bms_corrected=bms_corrected,
        )
        if run:
            record = {name: getattr(run, name) for name in ("method", "best_s", "worst_s", "burned_kwh")}
            if run.commissioning:
                record["booking"] = held.booking.model_copy(update={"commissioning": True})
            progress = progress.model_copy(update=record | {"measurements": list(run.measurements)})
        others = [record for record in self.state.records if record.booking.id != held.booking.id]
        self.state.records = [*others[1 - KEPT_RECORDS :], progress]
        self.events.append(progress)

    def end(
        self,
        held: HeldBooking,
        now: float,
        outcome: Outcome,
        reason: str,
        run: Run | None = None,
        bms_corrected: bool | None = None,
    ) -> None:
        self.state.bookings.end(held)
        self.report(held, now, outcome, reason, run, bms_corrected)

    def finish(self, held: HeldBooking, now: float, run: Run) -> None:
        if run.stop_reason:
            self.end(held, now, "aborted", run.stop_reason, run)
        else:
            self.end(held, now, "done", f"{run.reason} {run.remark}".strip(), run)

    def repeat(self) -> None:
        """Send the kept records again, for a cloud that has lost them."""
        self.events += self.state.records
