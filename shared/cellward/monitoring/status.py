"""Building the part of a status message that follows from a battery's samples."""

from collections.abc import Sequence
from statistics import fmean

from cellward.estimation.soc.validation import ReferencePoint
from cellward.messages import Activity, ReferencePointReport, Status
from cellward.monitoring.battery import BatteryMonitor


def reference_point_report(point: ReferencePoint, pack: int, at: float) -> ReferencePointReport:
    figures = {name: getattr(point, name) for name in ReferencePointReport.model_fields if hasattr(point, name)}
    if bound := point.bound:
        figures |= {name: getattr(bound, name) for name in ("below", "above", "below_factor", "above_factor")}
    rounded = {name: round(value, 4) if isinstance(value, float) else value for name, value in figures.items()}
    return ReferencePointReport(at=max(0, round(at)), pack=pack, **rounded)


def _mean(of_each_pack: list[float | None], digits: int) -> float | None:
    """The rounded mean over the packs, or None if any pack's value is unknown."""
    known = [value for value in of_each_pack if value is not None]
    return round(fmean(known), digits) if len(known) == len(of_each_pack) else None


def status_of(
    monitor: BatteryMonitor,
    at: float,
    activity: Activity,
    bms_soc: float | None,
    own_soc: float | None,
    reference_points: Sequence[ReferencePointReport] = (),
) -> Status:
    """The battery's status. `bms_soc` is the displayed SOC, and `own_soc` the BMS's SOC without our corrections."""
    estimate, limits, estimators = monitor.estimate(), monitor.limits(), monitor.estimators
    imbalances_ah = [ah for estimator in estimators if (ah := estimator.imbalance_ah) is not None]
    advised, measured = monitor.advice_for(own_soc), all(estimator.capacity_measured for estimator in estimators)
    return Status(
        at=at,
        activity=activity,
        soc=round(estimate.soc, 4),
        soc_low=round(estimate.soc_low, 4),
        soc_high=round(estimate.soc_high, 4),
        bms_soc=bms_soc and round(bms_soc, 4),
        capacity_ah=round(estimate.capacity_ah, 2),
        capacity_low_ah=round(estimate.capacity_low_ah, 2),
        capacity_high_ah=round(estimate.capacity_high_ah, 2),
        resistance_share=estimate.resistance_share and round(estimate.resistance_share, 3),
        discharge_limit_w=max(0, round(limits.discharge[10].power_w)),
        charge_limit_w=max(0, round(limits.charge[10].power_w)),
        faults=list(estimate.faults),
        advised_soc=None if advised is None else round(advised, 4),
        trusted_for_s=round(min(estimator.track_record.trusted_for_s for estimator in estimators)),
        curable_doubt=round(monitor.counting_uncertainty, 4),
        capacity_measured=measured,
        capacity_method=estimators[0].capacity_method if measured else None,
        imbalance_ah=round(max(imbalances_ah), 2) if imbalances_ah else None,
        since_capacity_s=_mean([estimator.since_capacity_s for estimator in estimators], 0),
        bms_offset=_mean([estimator.bms_offset for estimator in estimators], 4),
        bms_drift_per_day=_mean([estimator.track_record.bms_drift_per_day for estimator in estimators], 5),
        own_drift_per_day=_mean([estimator.track_record.own_drift_per_day for estimator in estimators], 5),
        anchors=list(reference_points),
    )
