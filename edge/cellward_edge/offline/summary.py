"""Summarises a vehicle's replay, as figures for `--json` and in plain words."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from cellward.estimation.capacity.bound import Factor
from cellward.estimation.estimate import Estimate
from cellward.estimation.soc.references import CapacityMethod
from cellward.estimation.soc.validation import HITS_FOR_TRUST, ReferencePoint
from cellward.monitoring.bms_error import in_points, rms, rms_and_worst
from cellward.units import DAY_S
from cellward_edge.offline.tally import Tally

LEAST_COMPARED_S = 3600.0
FACTORS: dict[Factor, str] = {
    "physical": "the whole range, for the voltage says nothing there",
    "counting": "the charge counted since a better rest",
    "spread": "the spread of SOCs that the voltage's error allows",
    "slope": "the slope of the voltage curve",
    "stated": "the measurement",
}
METHODS: dict[CapacityMethod, str] = {
    "rests": "between two rests",
    "swing": "by a swing between a full charge and a low point",
    "deep_charge": "by a charge from near empty",
}
WELL_SEEN = (0.15, 0.85)  # a learned OCV curve that spans this range of SOC counts as complete


def _as_json(point: ReferencePoint) -> dict[str, object]:
    """A reference point for `--json`, which also keeps the released keys for its prediction."""
    released = {name: getattr(point, name) for name in ("foretold", "foretold_low", "foretold_high", "held")}
    return asdict(point) | released


def _times(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _lasting(seconds: float) -> str:
    unit, size = next(
        (unit, size) for unit, size in (("days", DAY_S), ("h", 3600), ("min", 60), ("s", 0)) if seconds >= 2 * size
    )
    return f"{seconds / (size or 1):.3g} {unit}"


@dataclass
class Summary:
    tally: Tally
    estimate: Estimate

    def __post_init__(self) -> None:
        self._estimator = self.tally.estimators[0]
        self._learned, self._record = self._estimator.learned(), self._estimator.track_record
        self._nameplate_ah = self._estimator.pack.capacity_ah * len(self.tally.estimators)
        self._bms_ah = self._learned.bms_capacity_ah and self._learned.bms_capacity_ah * len(self.tally.estimators)
        self._full_at_s = [point.time_s for point in self.tally.reference_points if point.kind == "full_charge"]
        self._bms_errors = [a.bms_soc - a.soc for a in self.tally.reference_points if a.bms_soc is not None]
        # The first reference point is no test of our estimate, which until then rested on the BMS's SOC.
        self._tested: list[ReferencePoint] = self.tally.reference_points[1:]
        self._own_errors = [point.predicted - point.soc for point in self._tested]

    def figures(self) -> dict[str, Any]:
        tally, learned, rest = self.tally, self._learned, self._estimator.last_rest
        return {
            "rows": tally.rows,
            "duration_s": tally.last_s - tally.first_s,
            **{name: getattr(self.estimate, name) for name in Estimate._fields[:7]},
            "capacity_source": learned.capacity_source,
            "capacity_method": learned.capacity_method,
            "reserve": learned.reserve,
            "bms_capacity_ah": self._bms_ah,
            "bms_error_at_anchors": rms(self._bms_errors) if self._bms_errors else None,
            "error_at_anchors": rms(self._own_errors) if self._own_errors else None,
            "bms_apart": tally.distance.rms(self.estimate.capacity_ah),
            "full_charges": len(self._full_at_s),
            "trusted_for_s": self._record.trusted_for_s,
            "imbalance_ah": self._estimator.imbalance_ah,
            "spread": learned.spread and asdict(learned.spread),
            "last_rest": rest and asdict(rest),
            "anchors": [_as_json(point) for point in tally.reference_points],
            "not_learned": self._not_learned(),
            "doubts": tally.profile_checks.found(),
        }

    def paragraphs(self) -> dict[str, str]:
        found = {
            "Check first": " ".join(self.tally.profile_checks.found()),
            "The BMS": self._bms(),
            "Our record": self._ours(),
            "Capacity": self._capacity(),
            "Imbalance": self._imbalance(),
            "Full charges": self._full_charges(),
            "Last rest": self._last_rest(),
            "Not yet learned": " ".join(self._not_learned()),
        }
        return {label: text for label, text in found.items() if text}

    def _bms(self) -> str:
        tally, errors, said = self.tally, self._bms_errors, []
        if not tally.bms_s:
            return "The file does not give its SOC."
        if errors:
            points = _times(len(errors), "reference point")
            said.append(f"At {points}, where the SOC is known, it was {rms_and_worst(errors)}.")
        if tally.distance.seconds >= LEAST_COMPARED_S:
            capacity_ah = self.estimate.capacity_ah
            apart, furthest = tally.distance.rms(capacity_ah) or 0.0, tally.distance.furthest(capacity_ah)
            said.append(
                f"In service it lay {in_points(apart)} from our estimate (RMS), and at most {in_points(furthest)} "
                f"{'above' if furthest > 0 else 'below'}."
            )
        if not said:
            return "How wrong it has been cannot be said yet."
        fraction = tally.advised_s / tally.bms_s
        corrected = f"{fraction:.0%} of the time" if fraction >= 0.01 else "less than 1% of the time"
        return " ".join(
            [*said, f"We would have corrected it {corrected}." if fraction else "We would have left it alone."]
        )

    def _ours(self) -> str:
        if not self._tested:
            return ""
        within, error = sum(point.was_within for point in self._tested), rms(self._own_errors)
        said = (
            f"After the first reference point we predicted {len(self._tested):,} more to within {in_points(error)} "
            f"(RMS), and the true SOC was within our interval at {within} of them."
        )
        if trusted_s := self._record.trusted_for_s:
            said += f" That earns the right to correct the BMS, should it drift, for the next {_lasting(trusted_s)}."
        return said

    def _capacity(self) -> str:
        estimate, learned = self.estimate, self._learned
        method = METHODS[learned.capacity_method or "rests"]
        source = {
            "anchors": f"It was measured {_times(learned.capacity_pairs, 'time')}, last {method}.",
            "curve": "That is estimated from the shape of the voltage curve, and not yet measured.",
            "nameplate": "That is little more than a guess from the nameplate.",
        }[learned.capacity_source]
        return (
            f"{estimate.capacity_ah:.4g} Ah ({estimate.capacity_low_ah:.4g} to {estimate.capacity_high_ah:.4g}), "
            f"{estimate.capacity_ah / self._nameplate_ah:.0%} of the nameplate. {source}"
        ) + (f" The BMS counts with about {self._bms_ah:.3g} Ah." if self._bms_ah else "")

    def _imbalance(self) -> str:
        tally, spread, said = self.tally, self._learned.spread, []
        if spread and self._estimator.imbalance_ah is not None:
            end = "full" if spread.at == "top" else "empty"
            said.append(
                f"{'At least' if spread.at_least else 'About'} {self._estimator.imbalance_ah:.2g} Ah, or "
                f"{spread.share:.1%} of the capacity. At the last reference point near {end} "
                f"the lowest cell had {spread.lowest_v:.3f} V, and the highest {spread.highest_v:.3f} V."
            )
        if math.isfinite(tally.lowest_cell_v + tally.highest_cell_v):
            said.append(
                f"In the whole file, cells lay between {tally.lowest_cell_v:.3f} and {tally.highest_cell_v:.3f} V."
            )
        return " ".join(said)

    def _full_charges(self) -> str:
        if not (times_s := self._full_at_s):
            return "None."
        now_s = self._estimator.time_s
        longest_s = self.tally.unfilled_s(now_s)
        return (
            f"{len(times_s):,}. The last was {_lasting(now_s - times_s[-1])} before the end, and the longest time "
            f"without one was {_lasting(longest_s)}."
        )

    def _last_rest(self) -> str:
        if (rest := self._estimator.last_rest) is None:
            return ""
        return (
            f"When the pack last stood, its rested voltage gave an SOC of {rest.soc:.1%}, typically off by up to "
            f"{in_points(rest.envelope)}. That figure comes from {FACTORS[rest.factor]}."
        )

    def _not_learned(self) -> list[str]:
        learned, tally, lacks = self._learned, self.tally, []
        if not tally.reference_points:
            lacks.append("The SOC has never been known: one full charge would give a reference point.")
        if learned.capacity_source != "anchors":
            lacks.append("Capacity has not been measured: a rest near empty and a full charge would narrow it.")
        lowest, highest = (learned.curve[0][0], learned.curve[-1][0]) if learned.curve else (1.0, 0.0)
        if highest <= lowest:
            lacks.append("Nothing has been seen of the voltage curve.")
        elif lowest > WELL_SEEN[0] or highest < WELL_SEEN[1]:
            lacks.append(f"The curve has been seen only from {max(0, lowest):.0%} to {min(1, highest):.0%}.")
        if learned.spread is None:
            lacks.append("Imbalance needs the lowest and the highest cell at a reference point.")
        if not self._record.trusted_for_s:
            lacks.append(f"The BMS gets no advice until we have predicted {HITS_FOR_TRUST} reference points in a row.")
        return lacks
