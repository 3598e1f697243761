"""An SOP table is checked against the type's cell, and its effect is shown before any vehicle gets it."""

import io
import re

import pytest

from cellward import load_cell, messages
from cellward.cell import compressed
from cellward.cell.sop_files.table import write_sop_table
from cellward.messages import Description, Status
from cellward_cloud.storage.schema import CellModel
from cellward_sim.chemistry import LFP
from tests.cloud.delivery import OfflineDepot
from tests.cloud.verdicts.evening import Evening
from tests.edge.test_agent import Parked
from tests.lab.test_sop import FEW, searched


@pytest.fixture
def fleet(sqlite, tmp_path, cells):
    evening, parked = Evening(OfflineDepot(sqlite, tmp_path)), Parked(cells)
    parked.wait(600)
    evening.depot.hear(parked.events(Description)[-1])
    return evening.api, parked


def table(power_w):
    rows = (f"{soc},25,{power_w}" for soc in (0.2, 0.5, 0.8))
    return {"sop_table": "\n".join(["soc,temperature_c,discharge_power_w", *rows]).encode()}


@pytest.mark.parametrize(("power_w", "words"), [(60, "only 1/1"), (8000, "times what")])
def test_a_table_of_another_size_of_cell_is_refused(fleet, power_w, words):
    assert words in fleet[0].post("/models", files=table(power_w)).json()["detail"]


def test_a_small_cells_table_is_scaled_by_its_capacity_and_goes_with_the_profiles_model(fleet, sqlite):
    api, parked = fleet
    api.post("/models", files=table(40), data={"sop_cell_ah": 10}).raise_for_status()
    tried = api.post("/models/1/publish?dry_run=true").json()
    assert not api.get("/models/1").json()["published"]
    with sqlite.read() as session:
        packed = session.get_one(CellModel, 1).packed
    parked.agent.model.want(messages.ModelReference(version=1, sha256=compressed.digest(packed)))
    parked.agent.model.offer(packed)
    parked.wait(600)
    status = parked.events(Status)[-1]
    assert (status.model_on_trial, status.limit_cause, status.limit_by_trial) == (1, "table", True)
    assert status.discharge_limit_w == pytest.approx(40 * 40 * 192, rel=0.05)
    previewed_kw = float(re.search(r"about (\d+) kW", tried["consequences"][0])[1])
    assert previewed_kw == pytest.approx(status.discharge_limit_w / 1000, rel=0.1)


def test_the_simulated_benchs_table_fits_the_simulated_bus(fleet):
    write_sop_table(searched(LFP, socs=FEW).table(), file := io.StringIO())
    assert fleet[0].post("/models", files={"sop_table": file.getvalue().encode()}).status_code == 201


def test_a_mistyped_type_is_said_to_reach_no_vehicle(fleet):
    fleet[0].post(
        "/models", files={"model": load_cell("lfp").model_dump_json().encode()}, data={"vehicle_type": "defualt"}
    )
    assert "No vehicle is of that type yet" in fleet[0].post("/models/1/publish?dry_run=true").json()["message"]
