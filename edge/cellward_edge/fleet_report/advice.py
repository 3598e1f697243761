"""The report's text on one vehicle: its findings, and what is and is not known of it."""

from collections.abc import Callable, Iterator, Sequence

from cellward.estimation.signals.faults import ADVICE
from cellward.messages import ReferencePointReport, Status
from cellward.monitoring import findings as shared
from cellward.monitoring.bms_error import in_points, rms, rms_and_worst
from cellward.monitoring.findings import Finding
from cellward.monitoring.logs import LogMonitor
from cellward.monitoring.need import SOC_ERROR_LIMIT
from cellward.monitoring.warranty import METHODS, USUAL_THRESHOLD

FAULTY_FRACTION = 0.5  # a sensor fault in more than this fraction of the rows is a finding
UNFILLED_DAYS = 14  # a full charge is overdue after this long, if the SOC interval is wider than UNSURE_WIDTH
UNSURE_WIDTH = 0.1
RETEST_DAYS = 365  # the age from which a measured capacity counts as unknown
CHARGE_FULL = "Charge it full, until the charger stops by itself."
TEST = "Test its capacity: bring it in nearly empty, leave it switched on for 30 minutes, and then charge it full."


def _display_findings(monitor: LogMonitor, status: Status) -> Iterator[Finding]:
    shown, days = status.bms_soc, (status.since_full_s or monitor.state.usage.days * 86400) / 86400
    if (
        shown is not None
        and abs(shown - status.soc) > SOC_ERROR_LIMIT
        and not status.soc_low <= shown <= status.soc_high
    ):
        text = f"It shows {shown:.0%}, but its battery behaves like {status.soc:.0%}."
        yield Finding("bms_error", text, CHARGE_FULL)
    elif status.bms_corrected is False:
        yield Finding("bms_error", "Its BMS did not correct itself at its last full charge.", "Tell the workshop.")
    elif days > UNFILLED_DAYS and status.soc_high - status.soc_low > UNSURE_WIDTH:
        between = f"{status.soc_low:.0%} and {status.soc_high:.0%}"
        text = f"No full charge was seen in {days:.0f} days, so its charge may lie anywhere between {between}."
        yield Finding("full_charge_overdue", text, CHARGE_FULL)


def findings(
    monitor: LogMonitor, status: Status, profile_warnings: Sequence[str], time_in_words: Callable[[float], str]
) -> list[Finding]:
    state, described = monitor.state, monitor.description()
    new_ah, threshold = described.new_capacity_ah, (described.warranty and described.warranty.health) or USUAL_THRESHOLD
    faults = [
        f"In most rows {ADVICE[name]}" for name, n in state.faults.items() if n > FAULTY_FRACTION * state.usage.rows
    ]
    found = [
        *shared.of_extremes(state.usage.extremes, monitor.cell_limits, monitor.last_s, time_in_words),
        *shared.of_cells(status, list(state.spreads_v.items())),
    ]
    if faults or profile_warnings:
        action = "Check the profile and the export. Until then, do not rely on its charge or its capacity."
        return [*found, Finding("bad_data", " ".join((*faults, *profile_warnings)), action)]
    if any(finding.urgent for finding in found):  # the other findings would advise charging it, which may be unsafe
        return found
    found += [*shared.of_capacity(status, new_ah, threshold), *_display_findings(monitor, status)]
    is_known = status.capacity_measured and (status.since_capacity_s or 0) < RETEST_DAYS * 86400
    has_a_sign = monitor.estimator.learned().capacity_source != "nameplate"
    if has_a_sign and not is_known and status.capacity_low_ah < threshold * new_ah < status.capacity_high_ah:
        text = f"Its capacity is not measured, and may be below the warranty's threshold of {threshold:.0%}."
        found.append(Finding("capacity_unknown", text, TEST))
    return sorted(found, key=lambda finding: not finding.urgent)


def _bms(status: Status, reference_points: Sequence[ReferencePointReport]) -> str:
    if status.bms_soc is None:
        return "The exports do not give its SOC."
    if not (errors := [one.bms_soc - one.soc for one in reference_points if one.bms_soc is not None]):
        return "Its error is not known, since the exports hold no full charge and no rest that shows the true charge."
    said = f"Full charges or rests at which the true charge was known: {len(errors)}."
    said += f" There the BMS was {rms_and_worst(errors)}."
    ours = [one.foretold - one.soc for one in reference_points[1:]]
    return said + (f" After the first of them, our estimate was {in_points(rms(ours))} off." if ours else "")


def _capacity(monitor: LogMonitor, status: Status) -> str:
    figure = (
        f"{status.capacity_ah:.0f} Ah ({status.capacity_low_ah:.0f} to {status.capacity_high_ah:.0f}), "
        f"where the nameplate has {monitor.battery.pack.capacity_ah:.0f}."
    )
    if status.capacity_method:
        return f"{figure} It was last measured {METHODS[status.capacity_method]}."
    source = "the voltage curve" if monitor.estimator.learned().capacity_source == "curve" else "the nameplate"
    return f"It was never measured. The estimate, from {source}, is {figure}"


def _data(monitor: LogMonitor) -> str:
    usage = monitor.state.usage
    said = f"{usage.rows:,} rows cover {usage.heard_s / 3600:,.0f} hours of {usage.days:,.1f} days."
    if not usage.gaps:
        return f"{said} In no gap was it driven or charged, as far as they show."
    driven = f", with {usage.unlogged_km:,.0f} km" * (usage.unlogged_km >= 1)
    return (
        f"{said} Gaps in which it was driven or charged: {usage.gaps:,}, in all {usage.gaps_s / 3600:,.0f} h{driven}."
    )


def _missing_data(monitor: LogMonitor, status: Status) -> Iterator[str]:
    """A sentence on each kind of data that the exports lack, and what it would show."""
    state = monitor.state
    if not state.full_charges:
        yield "A full charge, logged to its end, would show the BMS's error."
    if not status.capacity_measured:
        yield "A rest near empty and then a full charge would measure the capacity."
    if "cell_min_v" not in state.usage.extremes:
        yield "The lowest and the highest cell's voltage would show imbalance."
    if not state.cells.numbers:
        yield "With every cell's voltage, a failing cell could be named."
    if "cell_max_c" not in state.usage.extremes:
        yield "The cells' temperature would show overheating."
    if state.usage.odometer_km is None:
        yield "The odometer would tell a parked vehicle from lost data."


def paragraphs(
    monitor: LogMonitor, status: Status, reference_points: Sequence[ReferencePointReport], notes: list[str]
) -> dict[str, str]:
    found = {
        "Its BMS": _bms(status, reference_points),
        "Its capacity": _capacity(monitor, status),
        "Its data": _data(monitor),
        "What would tell us more": " ".join(_missing_data(monitor, status)),
        "How its files were read": " ".join(notes[:5]),
    }
    return {title: text for title, text in found.items() if text}
