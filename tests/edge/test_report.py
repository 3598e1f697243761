"""`cellward report`."""

import base64
import csv
import gzip
import json
import re
from dataclasses import replace
from datetime import timedelta

import pytest

from cellward.files.pack.log import vehicle_in
from cellward_depot.demo import exports as simulated
from tests import exports


def report(cellward, tmp_path, *words):
    code, out, errors = cellward("report", *words, "--out", tmp_path / "report.html", "--json")
    assert code == 0, errors
    return json.loads(out), (tmp_path / "report.html").read_text()


def overheat(path):
    header, *rows = path.read_text().splitlines()
    hot = [re.sub(r",\d+(,[\d.]+)$", r",104\1", row) for row in rows[-5:]]
    path.write_text("\n".join([header, *rows[:-5], *hot]))


def test_a_fleet_is_ranked_and_a_bad_file_spoils_only_its_own_vehicle(cellward, tmp_path):
    _, profile = exports.write(folder := tmp_path / "exports", "bus-1", 2, ())
    overheat(exports.write(folder, "=<b>bus-3", 2, ())[0][-1])
    broken = exports.write(folder, "bus-2", 2, ())[0][-1]
    broken.write_text(broken.read_text().replace("\n", "\n2026-06-14T00:00:00,x y z,much,1,1,1,1,1\n", 1)[:3000])
    (folder / "notes.txt").write_text("Nothing of batteries.")
    found, page = report(cellward, tmp_path, folder, "--vehicle", profile, "--csv", tmp_path / "fleet.csv")
    kinds = {one["id"]: [finding["kind"] for finding in one["findings"]] for one in found["vehicles"]}
    assert list(kinds) == ["=<b>bus-3", "bus-2", "bus-1"]
    assert (kinds["=<b>bus-3"][0], kinds["bus-2"][0]) == ("temperature_high", "bad_data")
    assert "Stop using it" in found["vehicles"][0]["findings"][0]["action"]
    assert [broken.name in cause or "notes.txt" in cause for cause in found["left_out"]] == [True, True]
    assert "<b>bus" not in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert next(csv.DictReader((tmp_path / "fleet.csv").open()))["id"] == "'=<b>bus-3"


@pytest.mark.parametrize(
    "name",
    [
        "all/bus-7_2026-12-20_2026-12-21.csv",
        "bus-7 2026-12-20 to 2026-12-21.csv",
        "bus-7 2026-12-21 (1).csv",
        "bus-7_20261220_0630.csv.gz",
        "fleet/bus-7/export.csv",
        "bus-7/2026-12-20/Export (2).xlsx",
    ],
)
def test_a_files_name_gives_its_vehicle(name):
    assert vehicle_in(name) == "bus-7"


def test_two_vehicles_under_one_name_and_a_capacity_that_lacks_a_zero_are_told(cellward, tmp_path):
    files, _ = exports.write(tmp_path / "a", count=2, full_nights=())
    found, _ = report(cellward, tmp_path, tmp_path / "a", "--capacity-ah", 40)
    assert found["vehicles"][0]["findings"][-1]["kind"] == "bad_data"
    (tmp_path / "b").mkdir()
    other = simulated.logged_days(replace(exports.MEMBER, id="another"), 2)
    simulated.write_day(tmp_path / "b", "coach-21", other[0], timedelta(0))
    found, _ = report(cellward, tmp_path, files[0], tmp_path / "b" / files[0].name, "--capacity-ah", 400)
    assert "other values for the same time" in found["vehicles"][0]["findings"][-1]["text"]


def test_each_type_has_its_profile_and_a_wrong_one_is_told(cellward, tmp_path):
    _, profile = exports.write(folder := tmp_path / "exports", "bus-1", 2, ())
    exports.write(folder, "truck-1", 2, ())
    (truck := tmp_path / "truck.toml").write_text(
        'vehicles = ["TRUCK-*"]\n' + profile.read_text().replace("192", "180")
    )
    found, _ = report(cellward, tmp_path, folder, "--vehicle", profile, "--vehicle", truck)
    assert found["vehicles"][0]["id"] == "truck-1"
    assert "series = 180" in found["vehicles"][0]["findings"][0]["text"]
    assert "bad_data" not in str(found["vehicles"][1])
    code, _, errors = cellward("report", folder, "--vehicle", profile, "--vehicle", profile)
    assert (code, "must name their vehicles" in errors) == (2, True)


def test_without_a_profile_it_says_what_it_assumed_and_that_nothing_was_measured(cellward, tmp_path):
    exports.write(folder := tmp_path / "exports", count=2, full_nights=())
    _, page = report(cellward, tmp_path, folder, "--capacity-ah", 400)
    assert "192 cells of LFP in series, with 400 Ah" in page
    assert "Never measured. The estimate is" in page


def test_the_warranty_has_its_conditions_and_the_samples_that_give_its_measurement(cellward, tmp_path):
    member = replace(exports.MEMBER, daily_soc=0.97, spec=replace(exports.MEMBER.spec, soc=1.0))
    (folder := tmp_path / "exports").mkdir()
    for rows in simulated.logged_days(member, 3, (-1, 0, 1, 2)):
        simulated.write_day(folder, "bus-1", rows, timedelta(0))
    profile = simulated.write_profile(tmp_path, member)
    (packs := tmp_path / "packs.csv").write_text("vehicle,serial,vin,in_service\nBUS-1,S-77,WEB123,2017-06-01\n")
    found, page = report(cellward, tmp_path, folder, "--vehicle", profile, "--packs", packs, "--issuer", "Depot North")
    assert all(words in page for words in ("S-77", "WEB123", "by Depot North", "Up to 600,000 km"))
    assert "9.0 years. <strong>That is past the condition." in page
    [vehicle] = found["vehicles"]
    assert vehicle["capacity_measured"]
    assert vehicle["capacity_low_ah"] < member.spec.capacity_ah * 1.01
    assert member.spec.capacity_ah * 0.97 < vehicle["capacity_high_ah"]
    (samples := tmp_path / "samples.csv").write_bytes(
        gzip.decompress(base64.b64decode(re.search(r'gzip;base64,(.*?)"', page)[1]))
    )
    code, out, _ = cellward("replay", samples, "--vehicle", profile, "--json")
    assert code == 0
    assert abs(json.loads(out)["capacity_ah"] / vehicle["capacity_ah"] - 1) < 0.05
