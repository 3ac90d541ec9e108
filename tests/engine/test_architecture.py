"""Checks which modules may import which."""

import annotationlib
import ast
import functools
import graphlib
import importlib
import re
from collections import Counter

import pytest

from tests.support import ROOT
from wearcast.kinds import kind_names

SOURCES = {
    ".".join(path.relative_to(ROOT / root).with_suffix("").parts).removesuffix(".__init__"): path
    for root in ("models", "streams")
    for path in (ROOT / root).rglob("*.py")
}


@functools.cache
def imports_of(module):
    found = set()
    for node in ast.walk(ast.parse(SOURCES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {member if member in SOURCES else node.module for member in members}
    return found


def forbidden_imports(importer, imported):
    modules = [module for module in SOURCES if re.match(importer, module)]
    assert modules
    return [(m, name) for m in modules for name in imports_of(m) if re.match(imported, name)]


def test_the_numerics_import_nothing_from_the_product():
    assert forbidden_imports(r"wearcast_models", r"(wearcast|aiokafka|faust)\b") == []


# The layers of each package, from the lowest up. A part imports only from its own layer and lower
# ones.
LAYERS = {
    "wearcast_models": (
        "arrays|stored_arrays|compiled|pins|randomness|settings|sparse_bayes",
        "filters",
        "prediction",
        "kind|metrics",
        "kinds",
    ),
    "wearcast": (
        "errors",
        "engine",
        "kinds|model_file",
        "intake|config",
        "fleet_status",
        "views",
        "replay",
        "kafka",
        "evaluation",
        "simulation|api",
        "cli|__main__",
    ),
    "wearcast.intake": ("formats|meaning", "shapes", "inference"),
    "wearcast.kafka": ("client", "worker|notifying", "events"),
    "wearcast_models.kinds.bearing": ("normal|life", "watch"),
}
MAX_MODULES_IN_A_FOLDER = 16


@pytest.mark.parametrize("package", LAYERS)
def test_imports_only_go_down(package):
    layers = [rf"{re.escape(package)}\.({names})\b" for names in LAYERS[package]]
    for number, layer in enumerate(layers[:-1]):
        assert forbidden_imports(layer, "|".join(layers[number + 1 :])) == []


@pytest.mark.parametrize("package", ["wearcast", "wearcast_models"])
def test_every_part_has_its_layer(package):
    parts = {name.split(".")[1] for name in SOURCES if name.startswith(f"{package}.")}
    assert parts == set("|".join(LAYERS[package]).split("|"))


def test_no_folder_has_too_many_modules():
    counts = Counter(path.parent for path in SOURCES.values())
    assert {folder: n for folder, n in counts.items() if n > MAX_MODULES_IN_A_FOLDER} == {}


def test_stages_know_no_kafka_file_or_clock():
    assert (
        forbidden_imports(r"wearcast\.engine", r"(wearcast\.(kafka|replay)|aiokafka|faust|time)\b")
        == []
    )


def test_nothing_outside_a_kind_imports_it():
    for kind in kind_names():
        package = rf"wearcast_models\.kinds\.{kind}\b"
        assert forbidden_imports(f"(?!{package})", package) == []


def test_the_annotations_of_every_class_can_be_evaluated():
    # They are evaluated on demand in the class's scope, where a field hides a module of its name.
    modules = [importlib.import_module(name) for name in SOURCES if not name.endswith("__main__")]
    broken = []
    for module in modules:
        for cls in vars(module).values():
            if isinstance(cls, type) and cls.__module__ == module.__name__:
                try:
                    annotationlib.get_annotations(cls)
                except Exception as error:
                    broken.append(f"{module.__name__}.{cls.__name__}: {error}")
    assert broken == []


def test_no_modules_import_each_other():
    graph = {module: imports_of(module) & SOURCES.keys() for module in SOURCES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)
