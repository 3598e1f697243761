import pytest

from cellward import CellwardError, Sample, Sensors, Tuning
from cellward.files.settings import read_settings
from cellward.monitoring.battery import BatteryMonitor
from cellward.monitoring.settings import PackProfile, PackSettings
from cellward.monitoring.status import reference_point_report, status_of


def test_samples_of_two_packs_give_one_status_with_each_reference_points_bound():
    pack = PackSettings(chemistry="lfp", series=100, capacity_ah=100).load()
    monitor = BatteryMonitor(pack, Sensors(), Tuning(), [None, None])
    for minute in range(80):
        current_a, cell_v = (-30, 3.4 + 0.04 * max(0, minute - 65)) if minute < 71 else (0, 3.45)
        for number in range(2):
            monitor.take(number, Sample(60 * minute, current_a, 100 * cell_v, 25.0))
    reports = [
        reference_point_report(one.track_record.anchors[0], number, 5) for number, one in enumerate(monitor.estimators)
    ]
    status = status_of(monitor, 5, "parked", 0.9, 0.9, reports)
    assert status.soc > 0.97
    assert status.capacity_ah == pytest.approx(2 * monitor.estimates[0].capacity_ah, abs=0.01)
    assert (status.capacity_measured, status.advised_soc) == (False, None)
    for report in status.anchors:
        assert report.kind == "full_charge"
        assert 0 < report.below < 0.02
        assert {report.below_factor, report.above_factor} <= {"spread", "slope"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [('chemistry = "other"', "needs .pack.limits."), ('chemistry = "nmc"\nwindow = [8, 95]', "window")],
)
def test_a_pack_that_cannot_be_used_is_refused_with_the_cure(tmp_path, keys, message):
    (path := tmp_path / "vehicle.toml").write_text(f"[pack]\nseries = 1\ncapacity_ah = 5\n{keys}\n")
    with pytest.raises(CellwardError, match=message):
        read_settings(path, PackProfile)
