"""Finds the reference points that the cloud has not been sent yet."""

from cellward.messages import ReferencePointReport
from cellward.monitoring.status import reference_point_report
from cellward_edge.battery.monitor import Monitor

MOST_AT_ONCE = 4  # of each pack


def new_reference_points(monitor: Monitor, now: float) -> list[ReferencePointReport]:
    found = []
    for pack, pack_state in enumerate(monitor.pack_states):
        estimator = monitor.estimators[pack]
        record = estimator.track_record
        if record.count != pack_state.reported_points:  # the count is lower after a pack swap
            new = max(1, min(MOST_AT_ONCE, record.count - pack_state.reported_points))
            clock_began = now - pack_state.silent_s - estimator.time_s
            found += [reference_point_report(point, pack, clock_began + point.time_s) for point in record.points[-new:]]
            pack_state.reported_points = record.count
    return found
