"""A pack has a history of its own."""

from tests.cloud.verdicts.evening import kinds
from tests.cloud.verdicts.test_verdicts import health


def test_an_old_pack_keeps_its_report_and_its_alerts_and_a_swap_can_be_undone(evening):
    evening.api.put("/vehicles/bus-0/pack", json={"serial": "OLD-1"})
    before = evening.say(1, cell_min_v=2.2, **health(0.66))
    assert {"cell_low", "health_low"} <= set(kinds(before))
    evening.wait(1.1)
    evening.api.post("/vehicles/bus-0/pack-swap").raise_for_status()
    assert not {"cell_low", "health_low"} & set(kinds(evening.wait(1.2)))
    old = evening.api.get("/vehicles/bus-0/past-packs/1").json()
    assert (old["record"]["serial"], old["battery"]["health"]) == ("OLD-1", 0.66)
    assert {"cell_low", "health_low"} <= set(kinds(old))
    assert "OLD-1 until" in evening.api.get("http://testserver/fleet/bus-0/battery").text
    assert "66.0%" in evening.api.get("http://testserver/fleet/bus-0/packs/1").text

    evening.api.post("/vehicles/bus-0/pack-swap/undo").raise_for_status()
    after = evening.wait(1.3)
    assert (kinds(after), after["state_of_health"], after["pack_swapped_at"]) == (kinds(before), 0.66, None)
    assert evening.api.get("/vehicles/bus-0/warranty").json()["pack"]["serial"] == "OLD-1"
    assert evening.api.post("/vehicles/bus-0/pack-swap/undo").status_code == 409
