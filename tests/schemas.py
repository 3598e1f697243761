"""The protocol's JSON Schemas, from the models that both sides validate with."""

import json

from cellward.messages import Ack, Batch, Desired
from tests.services import ROOT

FOLDER = ROOT / "docs" / "schemas"
MESSAGES = {"desired": Desired, "events": Batch, "ack": Ack}


def schema_text(channel):
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    schema = MESSAGES[channel].model_json_schema()
    if abilities := schema.get("$defs", {}).get("Abilities"):
        del abilities["additionalProperties"]  # only a profile refuses unknown keys
    return json.dumps(dialect | schema, indent=1, ensure_ascii=False) + "\n"
