"""Fitting calibrations into idle time, most urgent first. The planner reads neither the database nor a clock."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from cellward.calibration.plan import (
    MARGIN_S,
    METHODS,
    NAMES,
    Method,
    Plan,
    Situation,
    commissioning_plan,
    hours,
    plan_for,
)
from cellward.cell.tables import Array
from cellward.units import DAY_S
from cellward_cloud.forecast.calendar import BIN_S, Calendar
from cellward_cloud.forecast.model import LENGTHS_H, MIN_FREE_PROBABILITY
from cellward_cloud.planning.depot_load import DepotLoad
from cellward_cloud.planning.triggers import Need
from cellward_cloud.planning.windows import KNOWN_HORIZON_S, Span, Window, forecast_windows, known_windows
from cellward_cloud.storage.isolation import passed_over_if_bad

URGENT_HORIZON_S = 1.5 * DAY_S  # for a need that cannot wait, a later window counts only if there is no earlier one
SLACK_S = 3 * 3600.0  # the most that a booking in known downtime takes beyond its worst-case duration
# Added to the worst case; the vehicle checks its own margin again after parking, waking and testing.
LEEWAY_S = MARGIN_S + 900.0
LONGEST_FULL_S = 4 * 3600  # how much earlier than needed a crowded depot may charge a vehicle full
BROUGHT_IN_AT_SOC = 0.05  # the SOC at which the depot brings a listen-only vehicle in for a capacity test
NOTICE_S = 4 * 3600.0  # the notice that the depot needs for that, to plan the duty before it
NEGLIGIBLE_KWH = 5.0  # a discharge that dissipates less than this does not wait for a better night
COST_STEP = 0.5  # costs are rounded to this many point-days, so that a trifle does not decide between options
# If no method works, the operator is given the reasons for these two.
EXPLAINED_METHODS: tuple[Method, ...] = ("discharge", "charge")
SMALL_HOURS_S = 6 * 3600  # a window that starts before 06:00 belongs to the day before
WORTH_WAITING = 0.7  # a later night is waited for if it dissipates less than this fraction of tonight's energy

# For each start, the chances that a slot is free and that it is cut short. None for a vehicle without recent trips.
Chances = tuple[Array, Array] | None
# Gives the chances for each of some vehicles, for slots of a length in seconds.
Forecast = Callable[[Sequence[str], float], list[Chances]]


@dataclass(frozen=True)
class Candidate:
    """A vehicle that needs a calibration, with all that the planner must know about it."""

    vehicle: str
    need: Need
    situation: Situation
    """Its battery's present state. The planner replaces the SOC by the one expected in each window."""
    parked: bool
    arrival_soc: Sequence[float]
    """The SOC that it comes back with on each weekday, Monday first."""
    duty_soc: float
    """The SOC that its next duty needs."""
    idle: Sequence[Window] = ()
    duties: Sequence[Span] = ()
    methods: Sequence[Method] = METHODS
    usual_soc: float = 0.0
    """The SOC at which its ordinary charge ends, or 0 if that is not known."""
    is_forecast: bool = True
    """Whether the forecast may be used for it. If not, `idle` also has the nights between its usual duties."""

    @property
    def by_depot(self) -> bool:
        """Whether the depot charges the vehicle full, because it takes no commands."""
        return self.situation.balance_s is not None

    @property
    def tests_capacity(self) -> bool:
        """Whether the booking is a capacity test.

        The depot does one by bringing the vehicle in low, so that plan is only a long charge and its situation does not
        show the test.
        """
        return self.need.measure_capacity if self.by_depot else self.situation.measure_capacity


@dataclass(frozen=True)
class Proposal:
    candidate: Candidate
    window: Window
    plan: Plan
    measure_capacity: bool
    risk: str | None = None
    uses_spare: bool = False


def at_soc(situation: Situation, soc: float) -> Situation:
    """The same situation, with its SOC interval centred on `soc`."""
    uncertainty = (situation.soc_high - situation.soc_low) / 2
    return replace(situation, soc_low=max(0.0, soc - uncertainty), soc_high=min(1.0, soc + uncertainty))


@dataclass
class _Search:
    """One candidate's search for a window, with its cached plans and forecasts."""

    candidate: Candidate
    plans: dict[tuple[Method, float], Plan | str] = field(default_factory=dict)
    chances: dict[float, Chances] = field(default_factory=dict)
    slots_s: set[float] = field(default_factory=set)

    def plan(self, method: Method, soc: float) -> Plan | str:
        """The plan for a method from this SOC, or the reason why there is none."""
        soc = round(soc, 2)
        if (key := (method, soc)) not in self.plans:
            then = at_soc(self.candidate.situation, soc)
            self.plans[key] = commissioning_plan(then) if self.candidate.need.commissioning else plan_for(method, then)
        return self.plans[key]


def _slot_s(plan: Plan) -> float:
    """The idle time that a plan needs, rounded up to the hour so that vehicles can be forecast together."""
    return 3600.0 * math.ceil((plan.worst_s + LEEWAY_S) / 3600)


class Planner:
    def __init__(
        self, calendar: Calendar, load: DepotLoad, now: float, starts: Array, forecast: Forecast | None
    ) -> None:
        """`starts` are the instants of the forecast's slots. Without a forecast, only known downtime is used."""
        self._calendar, self._load, self._now = calendar, load, now
        self._starts, self._forecast = starts, forecast

    def plan(self, candidates: Sequence[Candidate]) -> tuple[list[Proposal], dict[str, str]]:
        """Return the proposals, and for every other candidate why there is none and what would change that."""
        ordered = sorted(candidates, key=lambda candidate: (-candidate.need.urgency, candidate.vehicle))
        searches = self._searches(ordered, self._with_reachable_goal)
        proposals, reasons = [], {}
        for search in searches:
            found: Proposal | str = "No calibration could be planned from its figures. The service's log says why."
            with passed_over_if_bad(search.candidate.vehicle):
                found = self._best(search)
            if isinstance(found, str):
                reasons[search.candidate.vehicle] = found
            else:
                charger_w = search.candidate.situation.abilities.charger_w
                self._load.take(found.window.start, found.window.end, charger_w, found.uses_spare)
                proposals.append(found)
        return proposals, reasons

    def _searches(self, candidates: Sequence[Candidate], aimed: Callable[[Candidate], Candidate]) -> list[_Search]:
        """Start a search for each candidate, as adjusted by `aimed`, and fetch the forecasts that they need."""
        searches = []
        for candidate in candidates:
            with passed_over_if_bad(candidate.vehicle):
                search = _Search(aimed(candidate))
                search.slots_s = {_slot_s(plan) for _, plan in self._tonight(search) if isinstance(plan, Plan)}
                searches.append(search)
        if self._forecast:
            self._ask_forecast(self._forecast, searches)
        return searches

    @staticmethod
    def _with_reachable_goal(candidate: Candidate) -> Candidate:
        """Add the capacity measurement that a need asks for, unless no method can do it and the SOC alone is of use."""
        need, wished = candidate.need, replace(candidate.situation, measure_capacity=True)
        if candidate.by_depot or not need.measure_capacity:
            return candidate
        can = any(isinstance(plan_for(method, wished), Plan) for method in candidate.methods)
        return replace(candidate, situation=wished) if can or need.capacity_only else candidate

    def _soc_at(self, candidate: Candidate, start: float, from_arrival: bool) -> float:
        """The SOC that the vehicle is expected to have when a window opens at `start`."""
        situation = candidate.situation
        if candidate.by_depot and candidate.tests_capacity:
            return BROUGHT_IN_AT_SOC
        if candidate.parked and start <= self._now + BIN_S:
            return (situation.soc_low + situation.soc_high) / 2
        if not from_arrival and situation.abilities.charge_source == "plug" and not candidate.by_depot:
            return candidate.usual_soc or situation.ready_soc  # it stands where its ordinary charge has ended
        return candidate.arrival_soc[self._calendar.local(start - SMALL_HOURS_S).weekday()]

    def _tonight(self, search: _Search) -> Iterator[tuple[Method, Plan | str]]:
        """Yield each method with its plan for the SOC that the vehicle should come back with today."""
        soc = self._soc_at(search.candidate, self._now + 2 * BIN_S, from_arrival=True)
        return ((method, search.plan(method, soc)) for method in search.candidate.methods)

    def _ask_forecast(self, forecast: Forecast, searches: list[_Search]) -> None:
        """Fetch the chances for all searches, with one call for each slot length."""
        asking: dict[float, list[_Search]] = {}
        for search in searches:
            for slot_s in search.slots_s:
                if slot_s <= 3600 * max(LENGTHS_H) and search.candidate.is_forecast:
                    asking.setdefault(slot_s, []).append(search)
        for slot_s, group in asking.items():
            answers = forecast([search.candidate.vehicle for search in group], slot_s)
            for search, chances in zip(group, answers, strict=True):
                search.chances[slot_s] = chances

    def _options(self, search: _Search) -> Iterator[tuple[Window, Plan]]:
        """Yield every window, known or forecast, with each plan that fits into it."""
        candidate = search.candidate
        known = known_windows(candidate.idle, candidate.duties, self._now, KNOWN_HORIZON_S)
        for method, tonight in self._tonight(search):
            for window in known:
                within = self._at_the_end_of_known if candidate.by_depot else self._within_known
                yield from within(search, method, window)
            if isinstance(tonight, Plan) and (chances := search.chances.get(_slot_s(tonight))):
                for window in forecast_windows(self._starts, _slot_s(tonight), *chances, candidate.duties):
                    plan = search.plan(method, self._soc_at(candidate, window.start, window.from_arrival))
                    if isinstance(plan, Plan) and plan.worst_s + LEEWAY_S <= window.end - window.start:
                        yield window, plan

    def _within_known(self, search: _Search, method: Method, known: Window) -> Iterator[tuple[Window, Plan]]:
        """Yield windows that start on each hour of a known downtime's first day, with slack and then without."""
        for start in range(math.ceil(known.start), math.floor(min(known.end, known.start + DAY_S)), 2 * BIN_S):
            plan = search.plan(method, self._soc_at(search.candidate, start, start < known.start + 1))
            if isinstance(plan, Plan) and (end := start + plan.worst_s + LEEWAY_S) <= known.end:
                for slack_s in (SLACK_S, 0.0):
                    yield Window(start, min(known.end, end + slack_s), known.basis), plan

    def _at_the_end_of_known(self, search: _Search, method: Method, known: Window) -> Iterator[tuple[Window, Plan]]:
        """Yield windows for a full charge that end with a known downtime, and then earlier ones for a crowded depot."""
        plan = search.plan(method, self._soc_at(search.candidate, known.start, from_arrival=True))
        for earlier_s in range(0, LONGEST_FULL_S + 1, 2 * BIN_S):
            end = min(known.end, self._now + KNOWN_HORIZON_S) - earlier_s
            if isinstance(plan, Plan) and known.start + plan.worst_s + LEEWAY_S <= end:
                yield Window(known.start, end, known.basis), plan

    @staticmethod
    def _top_up(search: _Search, window: Window, whole: Plan) -> tuple[Window, Plan]:
        """Narrow a window that fits a whole charge to the top-up at its end. The ordinary charge is not booked."""
        plan = search.plan("charge", search.candidate.usual_soc)
        plan = plan if isinstance(plan, Plan) and plan.worst_s < whole.worst_s else whole
        start = (window.end - plan.worst_s - LEEWAY_S) // BIN_S * BIN_S
        return replace(window, start=max(window.start, start)), plan

    def _best(self, search: _Search) -> Proposal | str:
        """The proposal for a candidate, or the reason why there is none."""
        found, candidate = self._cheapest(search), search.candidate
        if isinstance(found, str) and candidate.tests_capacity and not candidate.need.capacity_only:
            # A capacity test takes longer, and correcting the SOC must not wait for a window that is long enough.
            plain = replace(
                candidate,
                need=replace(candidate.need, measure_capacity=False),
                situation=replace(candidate.situation, measure_capacity=False),
            )
            return self._cheapest(self._searches([plain], lambda same: same)[0])
        return found

    def _cheapest(self, search: _Search) -> Proposal | str:
        """Propose the best option within the depot's limits, or say why there is none.

        Options are ranked by lateness, then cost, then method, then known downtime before the forecast, and then by
        day.
        """
        candidate, obstacle = search.candidate, None
        patience_s = max(URGENT_HORIZON_S, DAY_S * candidate.need.can_wait_days)

        def cost(option: tuple[Window, Plan]) -> tuple[object, ...]:
            window, plan = option
            late_days = max(0, math.ceil((window.start - self._now - patience_s) / DAY_S))
            price = round(plan.cost(plan.worst_s).point_days / COST_STEP)
            is_forecast, days_ahead = window.free is not None, (window.start - self._now) // DAY_S
            return late_days, price, METHODS.index(plan.method), is_forecast, days_ahead

        whole_night = candidate.by_depot and candidate.tests_capacity
        for option in sorted(self._options(search), key=cost):
            if whole_night and option[0].start < self._now + NOTICE_S:
                continue
            window, plan = self._top_up(search, *option) if candidate.by_depot and not whole_night else option
            blocked = self._load.obstacle(window.start, window.end, candidate.situation.abilities.charger_w)
            if not blocked:
                return self._better_night(search, window, plan) or self._proposal(candidate, window, plan)
            obstacle = obstacle or blocked
        return obstacle or self._no_window(search)

    def _better_night(self, search: _Search, window: Window, plan: Plan) -> str | None:
        """Why the vehicle should wait for a night on which it dissipates much less, or None if it should not.

        The forecast sees only one night, but the weekly pattern of use shows when it comes back emptier.
        """
        if window.free is None or plan.burned_kwh < NEGLIGIBLE_KWH:
            return None
        this_day = self._calendar.local(window.start - SMALL_HOURS_S).weekday()
        # Look no further than Sunday, so that the waiting ends.
        for days in range(1, min(7 - this_day, int(search.candidate.need.can_wait_days) + 1)):
            later = search.plan(plan.method, search.candidate.arrival_soc[this_day + days])
            if isinstance(later, Plan) and later.burned_kwh < WORTH_WAITING * plan.burned_kwh:
                day = self._calendar.local(window.start - SMALL_HOURS_S + days * DAY_S)
                return (
                    f"It waits for {day:%A}, when it comes back emptier: "
                    f"{later.burned_kwh:.0f} kWh are discharged instead of {plan.burned_kwh:.0f} kWh. "
                    "Request a calibration to have it tonight."
                )
        return None

    def _proposal(self, candidate: Candidate, window: Window, plan: Plan) -> Proposal:
        """Make the proposal. If it may leave too little charge for a duty, it takes a spare or states a risk."""
        proposal = Proposal(candidate, window, plan, candidate.tests_capacity)
        # A rest holds the charger off, so it too can keep a vehicle below what its duty needs.
        if window.free is None or plan.method == "charge" or plan.lowest_soc >= candidate.duty_soc:
            return proposal
        if self._load.has_spare(window.start, window.end):
            return replace(proposal, uses_spare=True)
        risk = (
            f"The charge will be as low as {plan.lowest_soc:.0%}, and its next duty needs about "
            f"{candidate.duty_soc:.0%}. "
            f"The chance that it is wanted before it is ready is about {max(1, round(100 * window.cut))} in 100, "
            "and no spare vehicle is free."
        )
        return replace(proposal, risk=risk)

    def _no_window(self, search: _Search) -> str:
        """Explain why no window was found, and what would change that."""
        tonight = dict(self._tonight(search))
        plans = [plan for plan in tonight.values() if isinstance(plan, Plan)]
        if not plans:
            causes = dict.fromkeys(str(tonight[method]) for method in EXPLAINED_METHODS if method in tonight)
            is_capped = search.candidate.situation.abilities.max_soc < 1
            remedy = "Ask the workshop to allow one full charge." if is_capped else "Tell the fleet engineer."
            return f"It cannot be calibrated overnight: {', and '.join(causes)}. {remedy}"
        quickest = min(plans, key=lambda plan: plan.worst_s)
        what = "commissioning" if search.candidate.need.commissioning else NAMES[quickest.method]
        needs = f"It needs up to {hours(quickest.worst_s + LEEWAY_S)} idle ({what})"
        remedy = "A roster of the coming days with such a gap, or a calendar entry that long, would get it booked."
        if not search.candidate.is_forecast:
            return f"{needs}, and its past duties leave no such night. {remedy}"
        if self._forecast is None:
            too_few = "the depot has under three weeks of trips to forecast from"
            return f"{needs}, and {too_few}. Import its past trips. {remedy}"
        if _slot_s(quickest) not in search.chances:
            return f"{needs}, which is longer than the forecast looks. {remedy}"
        if (chances := search.chances[_slot_s(quickest)]) is None:
            return f"{needs}, and it has made no trip for three days, so its idle time cannot be forecast. {remedy}"
        if (best := chances[0].max()) >= MIN_FREE_PROBABILITY:
            return f"{needs}, and its likely idle time meets a known duty or may be cut short. {remedy}"
        return (
            f"{needs}, and in the next 24 h it is at best {best:.0%} sure to stand that long, "
            f"where {MIN_FREE_PROBABILITY:.0%} is needed. {remedy}"
        )
