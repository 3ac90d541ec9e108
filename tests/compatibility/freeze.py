"""Records what a release promises: `python -m tests.compatibility.freeze VERSION`.

A folder written here is never changed again. Later releases must open what it holds, and must
still offer every name that it lists.
"""

import inspect
import json
import re
import sys
from pathlib import Path

import typer

import wearcast
from tools.reference import DOCS
from wearcast.cli import make_app
from wearcast.evaluation.methods import stored_form
from wearcast.intake.settings import InputSettings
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
            model = stored_form(kind, fitted)
        write_model_file(folder / f"{kind}.json", model)
        table["model"] = f"{kind}.json"
        config += ["[[monitor]]", *(f"{key} = {json.dumps(v)}" for key, v in table.items()), ""]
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


if __name__ == "__main__":
    freeze(RELEASES / sys.argv[1])
