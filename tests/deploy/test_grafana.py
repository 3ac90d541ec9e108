"""Checks the dashboards against the schema that Grafana publishes for the pinned version."""

import subprocess

import orjson
import pytest
import yaml

from tests.support import ROOT

DASHBOARDS = sorted((ROOT / "deploy/grafana/dashboards").glob("*.json"))

# The schema is published as TypeScript. Grafana fills in what a file leaves out.
TYPES = """
import type * as grafana from "@grafana/schema";
import type * as stat from "@grafana/schema/dist/types/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as table from "@grafana/schema/dist/types/raw/composable/table/panelcfg/x/TablePanelCfg_types.gen";
import type * as timeseries from "@grafana/schema/dist/types/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";
type Json<T> = T extends string ? `${T}` : T extends (infer Item)[] ? Json<Item>[]
    : T extends object ? { [Key in keyof T]?: Json<T[Key]> } : T;
type Panel<Options> = Json<Omit<grafana.Panel, "options"> & { options: Options }>;
"""  # noqa: E501


def as_typescript(dashboard):
    """Return TypeScript source that type-checks only if the dashboard fits Grafana's schema."""
    lines = []
    for panel in dashboard["panels"]:
        lines.append(f"({orjson.dumps(panel).decode()}) satisfies Panel<{panel['type']}.Options>;")
        if custom := panel["fieldConfig"]["defaults"].get("custom"):
            lines.append(
                f"({orjson.dumps(custom).decode()}) satisfies Json<grafana.GraphFieldConfig>;"
            )
    rest = orjson.dumps(dashboard | {"panels": []}).decode()
    return "\n".join([TYPES, *lines, f"({rest}) satisfies Json<grafana.Dashboard>;"])


@pytest.mark.slow
def test_the_dashboards_fit_grafanas_schema(need_program, tmp_path):
    compose = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
    version = compose["services"]["grafana"]["image"].partition(":")[2]
    packages = f"@grafana/schema@{version}", "typescript@5.9.3"
    install = [need_program("npm"), "install", "--prefix=.", "--ignore-scripts", *packages]
    subprocess.run(install, cwd=tmp_path, check=True, capture_output=True)
    texts = {path.stem: path.read_text() for path in DASHBOARDS}
    texts["wrong"] = texts["fleet"].replace('"graphMode": "none"', '"graphMode": "nonsense"')
    for name, text in texts.items():
        (tmp_path / f"{name}.ts").write_text(as_typescript(orjson.loads(text)))
    options = "--noEmit --strict --skipLibCheck --module esnext --moduleResolution node"
    command = ["node_modules/.bin/tsc", *options.split(), *(f"{name}.ts" for name in texts)]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    rejected = {line.partition(".ts")[0] for line in result.stdout.splitlines() if line[0] != " "}
    assert rejected == {"wrong"}, result.stdout


@pytest.mark.parametrize("path", DASHBOARDS, ids=lambda path: path.stem)
def test_no_panel_covers_another(path):
    positions = [panel["gridPos"] for panel in orjson.loads(path.read_bytes())["panels"]]
    cells = [
        (x, y)
        for position in positions
        for x in range(position["x"], position["x"] + position["w"])
        for y in range(position["y"], position["y"] + position["h"])
    ]
    assert len(cells) == len(set(cells))
    assert max(x for x, _ in cells) == 23
