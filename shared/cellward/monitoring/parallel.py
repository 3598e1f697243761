"""Combining the estimates and power limits of packs in parallel into those of one battery."""

from collections.abc import Sequence

from cellward.estimation.estimate import Estimate
from cellward.estimation.power.limits import PowerLimit, PowerLimits
from cellward.estimation.signals.faults import Fault


def combined_estimate(each: Sequence[Estimate], more_faults: set[Fault]) -> Estimate:
    packs = len(each)
    return Estimate(
        soc=sum(estimate.soc for estimate in each) / packs,
        soc_low=sum(estimate.soc_low for estimate in each) / packs,
        soc_high=sum(estimate.soc_high for estimate in each) / packs,
        capacity_ah=sum(estimate.capacity_ah for estimate in each),
        capacity_low_ah=sum(estimate.capacity_low_ah for estimate in each),
        capacity_high_ah=sum(estimate.capacity_high_ah for estimate in each),
        current_offset_a=sum(estimate.current_offset_a for estimate in each),
        resistance_share=max(filter(None, (estimate.resistance_share for estimate in each)), default=None),
        faults=tuple(sorted(more_faults.union(*(estimate.faults for estimate in each)))),
    )


def combined_limits(each: Sequence[PowerLimits]) -> PowerLimits:
    """The power limits of all packs together: the weakest pack's, times the number of packs."""

    def together(per_pack: list[dict[int, PowerLimit]]) -> dict[int, PowerLimit]:
        weakest = {seconds: min(own[seconds] for own in per_pack) for seconds in per_pack[0]}
        return {seconds: PowerLimit(len(each) * watts, binding) for seconds, (watts, binding) in weakest.items()}

    discharge, charge = together([limits.discharge for limits in each]), together([limits.charge for limits in each])
    return PowerLimits(discharge, charge, min(limits.method for limits in each))


def lower_limits(first: PowerLimits, second: PowerLimits) -> PowerLimits:
    """The lower of each of the limits that two cell models give for one pack."""

    def lower(ours: dict[int, PowerLimit], theirs: dict[int, PowerLimit]) -> dict[int, PowerLimit]:
        return {seconds: min(own, theirs[seconds]) for seconds, own in ours.items()}

    return PowerLimits(lower(first.discharge, second.discharge), lower(first.charge, second.charge), first.method)
