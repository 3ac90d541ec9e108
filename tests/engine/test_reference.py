"""The generated reference is current, and true of the records that the engine sends."""

import json
import re

import jsonschema
import numpy as np
import orjson
import pytest

from tests.support import ROOT, monitor_with, replay
from tools.reference import DOCS, generate
from wearcast.kinds import kind_names, load_kind


def validator(name):
    """Strict about unknown fields, so that none can be sent without being in the schema."""

    def close(node):
        if "properties" in node and name != "reading":
            node["additionalProperties"] = False
        return node

    schema = json.loads((DOCS / f"schemas/{name}.json").read_text(), object_hook=close)
    return jsonschema.Draft202012Validator(schema)


def test_the_generated_files_are_current():
    stale = [path.name for path, text in generate().items() if path.read_text("utf-8") != text]
    assert stale == [], "run `make docs`"


@pytest.mark.heavy
@pytest.mark.parametrize("kind", kind_names())
def test_every_record_keeps_the_contract(kind):
    simulation = load_kind(kind).simulate(4, seed=4)
    rows = next(history for history in simulation.histories if history.failure_time).rows
    monitor = monitor_with(kind, simulation.model, **simulation.settings)
    records = replay(monitor, np.vstack((rows, rows[-3:-2])), stamped=simulation.stamped)
    names = {"forecasts": "forecast", "alarms": "alarm", "rejected": "rejected"}
    validators = {channel: validator(name) for channel, name in names.items()}

    assert {record.channel for record in records} == names.keys()
    assert len({record.fields["id"] for record in records}) == len(records)
    for record in records:
        fields = orjson.loads(record.encoded)
        assert fields == record.fields
        validators[record.channel].validate(fields)
        if pmf := fields.get("pmf"):
            assert sum(pmf["mass"]) + pmf["beyond_horizon"] == pytest.approx(1, abs=1e-9)
            assert len(pmf["edges"]) == len(pmf["mass"]) + 1
            assert np.all(np.diff(pmf["edges"]) > 0)
            assert (fields["rul"]["mean"] is None) == (pmf["beyond_horizon"] > 0.01)


def test_the_examples_in_the_docs_fit_the_schemas():
    blocks = re.findall(r"```json\n(.*?)```", (DOCS / "messages.md").read_text("utf-8"), re.S)
    for line in blocks[0].splitlines():
        validator("reading").validate(json.loads(line))
    for name, block in zip(("forecast", "alarm", "rejected"), blocks[1:], strict=True):
        validator(name).validate(json.loads(block))


def test_every_link_between_pages_leads_somewhere():
    for page in (ROOT / "README.md", *DOCS.rglob("*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
                    for heading in headings
                ]
                assert anchor in slugs, f"{page.name} links to {path}#{anchor}"
