"""Following a cell that its model was fitted to, as in a lab. Only its capacity and its sensors are learned."""

import math

from cellward.cell.pack import Pack
from cellward.estimation.capacity.bound import SocBound
from cellward.estimation.capacity.filter import CapacityFilter
from cellward.estimation.learning.tracker import Capacity, Resistance
from cellward.estimation.signals.sample import Sensors
from cellward.estimation.signals.screening import Measured, Screening
from cellward.estimation.signals.silence import Bridge
from cellward.estimation.soc.filter import SocFilter
from cellward.estimation.soc.unseen_history import History

UNKNOWN_TEMPERATURE_SHARE = 0.5
FADE_PER_GROWTH = 0.12  # cells tend to lose about this share of capacity as their resistance doubles
MOST_SUSPECTED_FADE, FADE_DOUBT_SHARE = 0.25, 0.7
GROWTH_DOUBT_SHARE = 0.3  # of the doubt about resistance, the part that is added to the model's error under load
MOST_GROWTH_DOUBT = 0.3
MAX_COUNTED_GAP_S = 10.0  # a longer gap spoils the charge count between two rests
MAX_COUNTED_DOUBT = 0.005  # and so does a silence that leaves this much in doubt


class MatchedCell:
    """A `Tracker`."""

    def __init__(self, pack: Pack, sensors: Sensors, soc: SocFilter, pairs: CapacityFilter) -> None:
        self._pack, self._cell, self._sensors = pack, pack.cell, sensors
        self.belief, self._pairs = soc, pairs
        self.curves = self.model_curves = pack.cell.tables.at
        self.capacity = self._capacity()

    def _capacity(self) -> Capacity:
        """Until two rests have measured it, the scale that the SOC filter has learned is the best guess."""
        pairs, (least, most) = self._pairs, self._pairs.interval
        if pairs.pairs:
            return Capacity(pairs.share, least, most)
        share = 1 / max(1e-3, self.belief.scale)
        return Capacity(share, min(least, share), max(most, share))

    def count(self, capacities: float, dt_s: float, connected: bool) -> float:
        self._pairs.count(capacities, dt_s, connected)
        return self.belief.count(capacities, dt_s, connected)

    def collect(self, now: Measured, signals: Screening, history: History, aged_drop_v: float) -> bool:
        belief, (dt_s, current_a, voltage_v, _, _) = self.belief, now
        if voltage_v == voltage_v:
            doubt_v = self._sensors.voltage_error_v / 2
            if signals.below_v is not None and signals.above_v is not None:
                voltage_v = signals.cell_at_v(voltage_v, belief.soc)
                doubt_v += (signals.below_v + signals.above_v) * max(0.0, min(belief.soc, 1 - belief.soc)) / 2
            drives = [math.asinh(current_a / self._cell.transfer_a), current_a, *history.lagged_a]
            belief.collect(dt_s or 1.0, voltage_v + aged_drop_v, doubt_v, drives, history.hysteresis)
        return belief.due

    def update(self, signals: Screening, history: History, resistance: Resistance) -> None:
        belief, error = self.belief, self._pack.capacity_error
        if resistance.settled and not self._pairs.pairs:
            sure_growth = resistance.growth - 2 * resistance.deviation - 2 * resistance.model_error_share
            fade = min(MOST_SUSPECTED_FADE, FADE_PER_GROWTH * sure_growth)
            if fade > belief.suspected_fade + 2 * error:
                belief.suspected_fade = fade
                belief.doubt_scale(1 / (1 - fade), math.hypot(error, FADE_DOUBT_SHARE * fade))
        doubt_share = GROWTH_DOUBT_SHARE * min(resistance.deviation, MOST_GROWTH_DOUBT)
        doubt_share += 0.0 if signals.temperature_seen else UNKNOWN_TEMPERATURE_SHARE
        if signals.temperature_seen:
            belief.follow_temperature(signals.temperature_c)
        belief.update(self._cell, self.curves(signals.temperature_c), history, doubt_share)
        self.capacity = self._capacity()

    def miss(self, dt_s: float, unseen_s: float) -> None:
        self.belief.miss(dt_s, unseen_s)
        if unseen_s > MAX_COUNTED_GAP_S:
            self._pairs.lose_count()
        self.capacity = self._capacity()

    def bridge(self, bridge: Bridge) -> None:
        self.count(bridge.charge, 0.0, connected=False)
        self.belief.doubt(bridge.deviation)
        if bridge.deviation > MAX_COUNTED_DOUBT:
            self._pairs.lose_count()
        self.capacity = self._capacity()

    def observe_offset(self, offset_c: float, deviation_c: float) -> None:
        self.belief.observe_offset(offset_c, deviation_c)
        self._pairs.observe_offset(offset_c, deviation_c)
        self.capacity = self._capacity()

    def counting_bound(self) -> float:
        return self._pairs.counting_bound(self.belief.soc)

    def rest(self, bound: SocBound) -> bool:
        """The SOC filter has weighed this voltage already, so the rest only restarts the count for capacity."""
        pairs = self._pairs
        if pairs.observe_rest(bound):
            self.belief.set_scale(1 / pairs.share, pairs.deviation / pairs.share**2)
        self.capacity = self._capacity()
        return False

    def calibrate(self, soc: float, error: float) -> None:
        offset = self._pairs.offset_since_anchor(soc, error)
        self.rest(SocBound.stated(soc, error))
        self.belief.calibrate(soc, error)
        if offset:
            self.belief.set_offset(*offset)
        self.capacity = self._capacity()
