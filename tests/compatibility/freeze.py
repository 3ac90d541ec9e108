"""Records what a release promises: `python -m tests.compatibility.freeze VERSION`.

A folder written here is never changed again. Later releases must open what it holds, and must
still offer every name that it lists.
"""

import inspect
import json
import re
import sys
from pathlib import Path

import msgspec
import typer

import wearcast
from tests.kafka.rig import PARTITIONS, PartitionedRig
from tools.reference import DOCS
from wearcast.cli import make_app
from wearcast.evaluation.methods import to_model_file
from wearcast.intake.messages import MessageReader
from wearcast.intake.settings import InputSettings
from wearcast.kafka.client.topics import STAGES
from wearcast.kafka.worker.framing import make_frames
from wearcast.kinds import kind_names, load_kind
from wearcast.model_file import write_model_file
from wearcast.simulation.fleet import simulate_kinds

RELEASES = Path(__file__).with_name("releases")


def public_surface():
    """Every name that a user's program may depend on, one to a line."""
    names = []
    for command_name, command in typer.main.get_command(make_app()).commands.items():
        for parameter in command.params:
            names += [f"command {command_name} {flag}" for flag in parameter.opts if "-" in flag]
            names += [f"variable {parameter.envvar}"] if parameter.envvar else []
    for kind in kind_names():
        keys = [*load_kind(kind).settings_type.model_fields, *InputSettings.model_fields]
        names += [f"setting {kind} {key}" for key in keys]
        names += [f"input {kind} {column.name}" for column in load_kind(kind).inputs]
    for path in (DOCS / "schemas").glob("*.json"):
        schema = json.loads(path.read_text("utf-8"))
        for part in (schema, *schema["$defs"].values()):
            names += [f"field {part['title']} {key}" for key in part.get("properties", ())]
    # Another test holds this page to what a worker serves.
    operations = (DOCS / "operations.md").read_text("utf-8")
    names += [f"metric {name}" for name in re.findall(r"`(wearcast_\w+)`", operations)]
    for name in wearcast.__all__:
        names += _python_names(name, getattr(wearcast, name))
    return sorted(set(names))


def _python_names(name, value):
    yield f"python {name}"
    if not getattr(value, "__module__", "").startswith("wearcast") or value is wearcast.Monitor:
        return
    if inspect.isfunction(value) or inspect.ismethod(value):
        yield from (
            f"python {name}({argument})" for argument in inspect.signature(value).parameters
        )
    elif inspect.isclass(value) and not issubclass(value, wearcast.Strict):
        for member in vars(value):
            if member == "__init__" or not member.startswith("_"):
                yield from _python_names(f"{name}.{member}", getattr(value, member))


def freeze(folder):
    """A fleet of every kind, stopped at different ages, and the readings that follow."""
    folder.mkdir(parents=True)
    (folder / "surface.txt").write_text("\n".join(public_surface()) + "\n")
    config, first, following = [], [], []
    for simulated in simulate_kinds([], 3, seed=1):
        kind = simulated.monitor.kind_name
        table = {"kind": kind, "assets": simulated.monitor.assets} | simulated.monitor.given
        histories = list(simulated.histories())
        model = simulated.model
        if model is None:
            fitted = load_kind(kind).fit(histories[2:], simulated.monitor.settings)
            model = to_model_file(kind, fitted)
        write_model_file(folder / f"{kind}.json", model)
        table["model"] = f"{kind}.json"
        config += ["[[monitor]]", *(f"{key} = {json.dumps(v)}" for key, v in table.items()), ""]
        if load_kind(kind).told_values:
            config += ["[[monitor]]", f'name = "{kind}-farm"', 'farm = "all"']
            config += [f"{key} = {json.dumps(table[key])}" for key in ("kind", "assets")] + [""]
        for history, share in zip(histories, (0.9, 0.02, 0.5), strict=True):
            stop = max(round(share * len(history.rows)), 2)
            for rows, messages in (
                (history.rows[:stop], first),
                (history.rows[stop:][:150], following),
            ):
                columns = simulated.columns(rows)
                block = {
                    key: [x if x == x else None for x in list(v)] for key, v in columns.items()
                }
                messages.append(
                    {"asset": history.asset} | {k: v for k, v in block.items() if any(v)}
                )
    (folder / "fleet.toml").write_text("\n".join(config))
    fleet = wearcast.Fleet(wearcast.load_config(folder / "fleet.toml"))
    for block in first:
        assert not fleet.feed(block).rejected
    fleet.save(folder / "fleet.state")
    expected = {
        "latest": fleet.latest(),
        "open_alarms": fleet.open_alarms(),
        "following": following,
    }
    fleet.feed(following)
    expected["latest_after"] = fleet.latest()
    (folder / "expected.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")
    _freeze_worker(folder, first, following)


def _freeze_worker(folder, first, following):
    """Changelogs, with frames that wait in the input of every stage, and what came of them."""
    monitors = wearcast.load_config(folder / "fleet.toml")
    rig, reader, offset = PartitionedRig(*monitors), MessageReader(monitors), 0
    turns = [first, *(following[start :: len(STAGES)] for start in range(len(STAGES)))]
    for done, blocks in enumerate(turns):
        messages = [(at, None, x) for at, x in enumerate(_as_messages(blocks), offset)]
        offset, routed_batches = offset + len(messages), []
        deliveries = reader.read(0, messages, routed_batches).deliveries
        rig.put("condition", make_frames({0: routed_batches + deliveries}, {0: 1}, PARTITIONS))
        rig.settle(STAGES[: len(STAGES) - done])
    stored = []
    for place in rig.places:
        rig.checkpoint(place)
        applied = rig.hosts[place].next_offset
        stored.append((place, applied, rig.inputs[place][applied:], rig.changelogs[place][:]))
    assert {stage for (stage, _), _, frames, _ in stored if frames} == set(STAGES)
    rig.settle()
    assert "rejected" not in {record.channel for record in rig.records}
    (folder / "worker.msgpack").write_bytes(msgspec.msgpack.encode((stored, latest_of(rig))))


def _as_messages(blocks, max_rows=1000):
    for block in blocks:
        for start in range(0, len(block["time"]), max_rows):
            part = {key: values[start : start + max_rows] for key, values in block.items()}
            yield json.dumps(part | {"asset": block["asset"]}).encode()


def latest_of(rig):
    hosts = (rig.hosts["forecast", number] for number in range(PARTITIONS))
    states = (host.table.peek_state(key) for host in hosts for key in host.table.peek_keys())
    return [json.loads(state.latest) for state in states if state.latest]


if __name__ == "__main__":
    freeze(RELEASES / sys.argv[1])
