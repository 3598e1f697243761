"""`make schemas`: the protocol's JSON Schemas, from the models that both sides validate with."""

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


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in MESSAGES:
        (FOLDER / f"{name}.json").write_text(schema_text(name), "utf-8")
