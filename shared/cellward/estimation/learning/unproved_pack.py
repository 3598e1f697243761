"""Following a pack whose model is only a guess: by its anchors, and by its own curve between them."""

import math
from functools import lru_cache

from cellward.cell.pack import Pack
from cellward.cell.tables import Curves
from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.capacity.filter import FADE_PER_YEAR, GOOD_REST, CapacityFilter
from cellward.estimation.learning import anchors, correction
from cellward.estimation.learning.count import Count
from cellward.estimation.learning.knowledge import Knowledge
from cellward.estimation.learning.level import LEVEL, MARK, OFFSET, LevelFilter
from cellward.estimation.learning.matching import Matching
from cellward.estimation.learning.placement import Capacities, Placement, Reference, place
from cellward.estimation.learning.shape import shape_of
from cellward.estimation.learning.tracker import Capacity, Resistance
from cellward.estimation.learning.window import Window
from cellward.estimation.signals.bms import BmsGauge
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.signals.screening import Measured, Screening
from cellward.estimation.signals.silence import START_ERROR, Bridge
from cellward.estimation.soc.filter import GAP_C_RATE
from cellward.estimation.soc.unseen_history import History

VEHICLE_OFFSET_C = 0.004  # one standard deviation of a traction pack's current sensor, unless the profile says
WINDOW_S, FIRST_WINDOW_S, WINDOW_CHARGE = 300.0, 5.0, 0.02
PLACE_AFTER_SHARE, PLACE_EVERY_S = 0.25, 8 * 3600.0  # of the time watched so far, and at most
NEW_GROUND = 0.03  # and whenever the pack has gone this far beyond all earlier levels
SMALL_DOUBT = 0.015  # of a silence; it can wait for the end of the window
DEVIATIONS_REPORTED = 2.2
DEEP_IN_THE_KNEE = 0.06  # below this no maker's plateau can pass for the knee
LEAST_DOUBT = 0.012  # what SOC means on a real pack is no sharper than this


def first_knowledge(pack: Pack, sensors: Sensors, reference: Reference | None = None) -> Knowledge:
    stated = "current_offset_c" in sensors.model_fields_set
    offset_c = sensors.current_offset_c / 2 if stated else VEHICLE_OFFSET_C
    return Knowledge(LevelFilter.start(offset_c), reference)


class UnprovedPack:
    """A `Tracker`."""

    def __init__(self, pack: Pack, knowledge: Knowledge, pairs: CapacityFilter, bms: BmsGauge) -> None:
        self._pack, self._cell, self._pairs, self._bms = pack, pack.cell, pairs, bms
        self.belief = self._known = knowledge
        self._matching = Matching(knowledge, pack.cell)
        if knowledge.placement is None or knowledge.placed_for != self._cell.fingerprint:
            self._place()
            self._summarise()
        else:
            self._use(knowledge.placement)

    def _use(self, placement: Placement) -> None:
        self.placement, share = placement, placement.share
        self.capacity = Capacity(share, placement.share_low, placement.share_high)
        aged, learned = self._known.aged, self._known.learned
        assert aged is not None
        assert learned is not None
        self._aged = lru_cache(maxsize=4)(lambda curves: aged.applied(curves, share))
        self._learned = lru_cache(maxsize=8)(lambda curves: learned.applied(curves, share))

    def curves(self, temperature_c: float) -> Curves:
        return self._learned(self._cell.tables.at(temperature_c))

    def model_curves(self, temperature_c: float) -> Curves:
        return self._aged(self._cell.tables.at(temperature_c))

    def count(self, capacities: float, dt_s: float, connected: bool) -> float:
        known = self._known
        known.count.add(capacities, dt_s, connected)
        change = ((known.offset_c * dt_s / 3600 if connected else 0.0) - capacities) / self.capacity.share
        known.soc += change
        known.low += change
        known.high += change
        return change

    def collect(self, now: Measured, signals: Screening, history: History, aged_drop_v: float) -> bool:
        known, count = self._known, self._known.count
        if known.reference is None and self._bms.soc is not None:
            self._start_from_bms(self._bms.soc)
        if now.voltage_v == now.voltage_v:
            c_rate = now.current_a / self._cell.capacity_ah
            known.window.add(now.dt_s or 1.0, now.voltage_v, signals.below_v or 0.0, count.charge, c_rate, history)
            if known.window.seconds >= 2 * known.window_s:
                return True
        return count.elapsed_s >= WINDOW_S or not -WINDOW_CHARGE < count.charge < WINDOW_CHARGE

    def _start_from_bms(self, soc: float) -> None:
        self._move_on()
        self._known.level.set_landmark(MARK)
        self._known.reference = Reference(soc, START_ERROR, measured=False)
        self._place()
        self._summarise()

    def update(self, signals: Screening, history: History, resistance: Resistance) -> None:
        known = self._known
        window, counted = known.window, known.count.charge
        self._move_on()
        if window.seconds:
            known.window_s = max(FIRST_WINDOW_S, min(WINDOW_S, max(window.seconds, known.window_s)))
            known.watched_s, known.unplaced_s = known.watched_s + window.seconds, known.unplaced_s + window.seconds
            temperature_c, matching = signals.temperature_c, self._matching
            terms = window.terms(self._cell, temperature_c, matching.drives, history.hysteresis_doubt, counted)
            if not shape_of(self._cell.tables.at(temperature_c)).is_on_a_knee(terms.rested_v, known.soc, terms.branch):
                matching.weigh(terms, behind=window.counted / window.seconds - counted)
            lowest, highest = known.placed_between
            new_ground = not lowest - NEW_GROUND < known.level.mean[LEVEL] < highest + NEW_GROUND
            if new_ground or known.unplaced_s >= min(PLACE_EVERY_S, PLACE_AFTER_SHARE * known.watched_s):
                self._place()
        self._summarise()

    def _move_on(self) -> None:
        known, count = self._known, self._known.count
        known.level.predict(count)
        known.stretch.advance(count)
        known.since_pair_s += count.elapsed_s
        known.count, known.window = Count(last_c=count.last_c), Window()

    def _place(self) -> None:
        known, pairs, cell = self._known, self._pairs, self._cell
        fade = FADE_PER_YEAR * known.since_pair_s / (365 * 86400)
        measured = (pairs.share - fade / 2, math.hypot(pairs.deviation, fade)) if pairs.pairs else None
        held = known.placement.share if known.placement and (known.since_pair_s or not measured) else pairs.share
        capacities = Capacities(self._pack.capacity_error, self._bms.capacity_share, measured, held)
        seen, temperature_c = self._matching.seen_curve()
        shape, now = shape_of(cell.tables.at(temperature_c)), known.level.mean.item(LEVEL)
        known.placed_between = min(now, known.placed_between[0]), max(now, known.placed_between[1])
        level, _ = known.level.apart(LEVEL, known.landmark)
        known.placement = placement = place(known.reference, capacities, seen, shape, level, cell.is_built_in)
        known.aged = correction.for_age(shape, placement, cell.is_built_in)
        known.learned = correction.learned(known.aged, shape, placement, seen)
        known.placed_for, known.unplaced_s = cell.fingerprint, 0.0
        self._use(placement)

    def _summarise(self) -> None:
        known, placement = self._known, self.placement
        level, deviation = known.level.apart(LEVEL, known.landmark)
        known.soc, known.offset_c = placement.soc_at(level), known.level.mean.item(OFFSET)
        # The level is found against the curve, which may itself lie a little to one side.
        on_the_curve = math.hypot(deviation, min(self._matching.curve_doubt, 2 * deviation))
        doubt = math.hypot(DEVIATIONS_REPORTED * on_the_curve / placement.share, LEAST_DOUBT)
        below, above = (known.caution * math.hypot(side, doubt) for side in placement.doubt_at(level))
        known.low, known.high = known.soc - below, known.soc + above
        anchored = known.reference is not None and known.reference.measured
        known.curable = known.caution * 2 * deviation / placement.share if anchored else max(below, above)

    def miss(self, dt_s: float, unseen_s: float) -> None:
        # The current may have been the same all through the gap, so the doubt grows with its length squared.
        self._known.count.add(0.0, dt_s, connected=False)
        self._move_on()
        deviation = GAP_C_RATE / 3600 * math.sqrt(dt_s * (2 * unseen_s - dt_s))
        self._matching.doubt_level(deviation, in_all=GAP_C_RATE * unseen_s / 3600)
        self._summarise()

    def bridge(self, bridge: Bridge) -> None:
        known = self._known
        if bridge.charge:
            self.count(bridge.charge, 0.0, connected=False)
        if bridge.deviation < SMALL_DOUBT:
            known.count.unseen_variance += bridge.deviation**2
            return
        self._move_on()
        self._matching.doubt_level(bridge.deviation, in_all=bridge.deviation)
        self._summarise()

    def observe_offset(self, offset_c: float, deviation_c: float) -> None:
        """Readings of one night share their error, so they never make the offset much surer than one of them."""
        known = self._known
        if known.level.covariance.item(OFFSET, OFFSET) > deviation_c**2 / 4:
            known.level.observe(OFFSET, offset_c, deviation_c)
            known.offset_c = known.level.mean.item(OFFSET)

    def counting_bound(self) -> float:
        known = self._known
        measured = known.reference and known.reference.measured
        doubt = max(known.soc - known.low, known.high - known.soc)
        return SocBound.stated(known.soc, doubt).envelope if measured else math.inf

    def rest(self, bound: SocBound) -> bool:
        """A rest restarts the SOC if the voltage is the tightest factor of its bound, and tight enough."""
        shape = shape_of(self._cell.tables.at(25.0))
        in_the_knee = bound.soc < (DEEP_IN_THE_KNEE if shape.flat else anchors.NEAR_EMPTY)
        sharp = (bound.envelope if in_the_knee else 2 * bound.deviation) <= GOOD_REST
        if not sharp or bound.envelope > self.counting_bound():
            return False
        if bound.soc >= anchors.AT_THE_TOP and self._cell.is_built_in and not shape.flat:
            return False  # nickel-rich cells are full at anything from 4.1 to 4.4 V
        self.anchor(anchors.with_its_own_capacity(self._known, bound, shape, self.placement))
        return True

    def calibrate(self, soc: float, error: float) -> None:
        self.anchor(SocBound.stated(soc, error))

    def anchor(self, bound: SocBound) -> None:
        self._move_on()
        anchors.take(self._known, self._pairs, self.capacity, bound)
        self._matching.learn(anchored=True)
        self._place()
        self._summarise()
