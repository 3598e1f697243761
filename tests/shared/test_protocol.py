import json

import jsonschema_rs
import pytest

from cellward.cell.model import CellModel
from cellward.messages import Ack, Batch, Desired, Numbered
from tests import schemas
from tests.cloud.made_up_depot import description, status


@pytest.mark.parametrize("channel", schemas.MESSAGES)
def test_the_published_schemas_are_current(channel):
    assert (schemas.FOLDER / f"{channel}.json").read_text("utf-8") == schemas.schema_text(channel), "run make schemas"


@pytest.mark.parametrize("kind", [Batch, Desired, Ack, CellModel])
def test_a_key_that_may_be_null_may_be_left_out_as_the_senders_do(kind):
    schema = kind.model_json_schema()
    for part in (schema, *schema.get("$defs", {}).values()):
        for key in part.get("required", []):
            assert {"type": "null"} not in part["properties"][key].get("anyOf", []), f"{part['title']}.{key}"


def test_keys_from_a_later_release_are_ignored_at_every_depth():
    def extended(value):
        if isinstance(value, dict):
            return {key: extended(inner) for key, inner in value.items()} | {"later": 1}
        return [extended(inner) for inner in value] if isinstance(value, list) else value

    batch = Batch(stream="s", events=[Numbered(seq=1, event=description()), Numbered(seq=2, event=status())])
    later, schema = extended(batch.model_dump(mode="json")), json.loads(schemas.schema_text("events"))
    assert Batch.model_validate_json(json.dumps(later)) == batch
    assert jsonschema_rs.is_valid(schema, later)
    later["events"][1]["event"]["soc"] = 1.5
    assert not jsonschema_rs.is_valid(schema, later)
