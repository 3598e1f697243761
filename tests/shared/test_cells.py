"""Naming a failing cell, and keeping samples."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellward.errors import CellwardError
from cellward.files.pack.days import COLUMNS, Samples, merged
from cellward.files.packs import read_packs
from cellward.monitoring.cells import CellTracker
from cellward.monitoring.findings import of_cells
from tests.cloud.made_up_depot import status


def findings(days, change, spreads_v=()):
    """Of 96 cells that scatter in voltage and resistance, with one module 15 mV high and read a little late."""
    random, tracker = np.random.default_rng(1), CellTracker()
    offsets_v, sags_v = random.normal(0, 0.003, 96), random.normal(0.1, 0.005, 96)
    offsets_v[:12] += 0.015
    for day in range(days):
        c_rate = random.normal(0.1, 0.3, 400)
        cells_v = 3.7 + offsets_v - np.outer(c_rate, sags_v) + random.normal(0, 0.002, (400, 96))
        cells_v[:, :12] += 0.02 * (c_rate - np.roll(c_rate, 1))[:, None]
        cells_v[7], cells_v[9, 30] = 0.0, 65.535
        change(day, c_rate, cells_v)
        tracker.observe(day, range(1, 97), np.full(400, 0.5), c_rate, cells_v)
    return list(of_cells(status(odd_cells=tracker.odd_cells()), spreads_v))


def shifted(by_day, number=41):
    def change(day, c_rate, cells_v):
        cells_v[:, number - 1] += by_day(day, c_rate)

    return change


def test_a_sound_pack_with_unlike_modules_has_no_finding():
    assert findings(40, lambda *_: None) == []


@pytest.mark.parametrize(
    ("by_day", "words", "urgent"),
    [
        (lambda day, _: -0.002 * day, ("Cell 41 rests", "below", "It is getting worse"), True),
        (lambda *_: -0.03, ("Cell 41 rests", "below", "not got worse"), False),
        (lambda *_: 0.05, ("Cell 41 rests", "above"), False),
        (lambda _, c_rate: -0.07 * c_rate, ("Cell 41 sags", "resistance"), False),
    ],
)
def test_a_cell_that_departs_is_named_with_its_trend(by_day, words, urgent):
    [found] = findings(40, shifted(by_day))
    assert (found.kind, found.urgent) == ("weak_cell", urgent)
    assert all(word in found.text for word in words), found.text


def test_one_odd_day_or_a_cell_that_was_replaced_is_no_finding():
    assert findings(40, shifted(lambda day, _: -0.08 * (day == 38))) == []
    assert findings(40, shifted(lambda day, _: -0.08 * (day < 20))) == []


def test_with_only_the_extremes_their_trend_tells():
    assert findings(0, None, [(day, 0.03) for day in range(40)]) == []
    [found] = findings(0, None, [(day, 0.01 + 0.002 * day) for day in range(40)])
    assert "82 mV apart" in found.text


@given(st.lists(st.lists(st.floats(-1e9, 1e9) | st.just(np.nan) | st.just(np.inf), min_size=11, max_size=11)))
def test_samples_come_back_from_their_packing_to_a_ten_thousandth(rows):
    values = np.array([[at, *row] for at, row in enumerate(rows)]).reshape(-1, len(COLUMNS) + 2)
    back = Samples.unpacked(Samples.of(values, (3, 7)).packed())
    assert back.cell_numbers == (3, 7)
    np.testing.assert_allclose(back.values, np.where(np.isfinite(values), values, np.nan), 0, 6e-5)


def test_merged_samples_keep_the_first_of_a_time_and_each_cells_number():
    first, second = Samples.of(np.full((1, 11), 2.0), (5,)), Samples.of(np.array([[2.0] + [9] * 10, [1.0] * 11]), (4,))
    np.testing.assert_array_equal(
        merged([first, second]).values[:, [0, 1, 10, 11]], [[1, 1, 1, np.nan], [2, 2, np.nan, 2]]
    )


def test_a_list_of_packs_is_read_as_people_save_it_unless_its_dates_are_ambiguous(tmp_path):
    (path := tmp_path / "packs.csv").write_text(
        "Packs\nVehicle;Serial number;In service;Rated kWh\nBus-1;A 7;03.04.2024;350,5\n"
    )
    pack = read_packs(path)["bus-1"]
    assert (pack.serial, str(pack.in_service), pack.rated_kwh) == ("A 7", "2024-04-03", 350.5)
    path.write_text('vehicle,in_service\nbus-1,3-Apr-2024\nbus-2,"April 3, 2024"\n')
    assert [str(one.in_service) for one in read_packs(path).values()] == ["2024-04-03"] * 2
    path.write_text("vehicle,in_service\nbus-1,03/04/2024\n")
    with pytest.raises(CellwardError, match=r"line 2.*day or its month"):
        read_packs(path)
