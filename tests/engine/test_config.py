import pytest

from wearcast.config import load_config, make_monitor
from wearcast.errors import UsageError
from wearcast.model_file import MODEL_FORMAT, ModelFile, write_model_file
from wearcast_models.settings import parse_duration

EMPTY_MODEL = {"indicator_modes": "loaded", "turbines": {}}


@pytest.mark.parametrize(
    ("text", "unit", "ticks"),
    [("90d", "s", 7776000), ("1.5 h", "d", 5400), (2, "h", 7200), ("1e3", "cycle", 1000)],
)
def test_durations(text, unit, ticks):
    assert parse_duration(text, unit) == ticks


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"kind": "baering"}, "Unknown kind 'baering'. Did you mean 'bearing'"),
        ({"basline": "60d"}, "'basline'.*Did you mean 'baseline'"),
        ({"baseline": "soon"}, "'baseline'.*such as 90d"),
        ({"baseline": 60}, "'baseline'.*at least 3d"),
        ({"forecast_every": -1}, "'forecast_every'.*not negative"),
        ({"forecast_every": True}, "'forecast_every'"),
        ({"sensor_patience": 0}, "longer than 0"),
        ({"hazard": [14, 10]}, "'hazard'.*low <= high"),
        ({"fault_sigmas": float("nan")}, "'fault_sigmas'"),
        ({"time_unit": "cycle"}, "takes s, h, d"),
        ({"columns": {"temprature": "T"}}, "Did you mean 'temperature'"),
        ({"assets": 7}, "'assets' must be text"),
        ({"model": "absent.json"}, "Cannot read the model absent.json"),
    ],
)
def test_a_wrong_setting_is_named(table, words):
    with pytest.raises(UsageError, match=words):
        make_monitor(**{"kind": "bearing"} | table)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_finds_its_model_and_overrides_the_settings_stored_there(tmp_path, encoding):
    stored = ModelFile(MODEL_FORMAT, "bearing", {"baseline": "60d", "seed": 3}, EMPTY_MODEL)
    write_model_file(tmp_path / "models/main.json", stored)
    config = '[[monitor]]\nname = "main"\nassets = "T*"\nmodel = "models/main.json"\nseed = 4\n'
    (tmp_path / "fleet.toml").write_text(config, encoding)

    (monitor,) = load_config(tmp_path / "fleet.toml")

    assert (monitor.kind_name, monitor.settings.baseline, monitor.settings.seed) == (
        "bearing",
        60 * 86400,
        4,
    )
    assert monitor.watches("T07")
    assert not monitor.watches("B3")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", r"no \[\[monitor\]\] table"),
        ("[monitor]\nkind = 'bearing'", "double brackets"),
        ("seed = 1\n[[monitor]]\nkind = 'bearing'", "'seed' stands outside"),
        ("[[monitor]]\nkind = bearing", "not valid TOML.*line 2"),
        ("[[monitor]]\nkind = 'bearing'\n" * 2, "two monitors are named 'bearing'"),
    ],
)
def test_a_wrong_config_is_explained(tmp_path, text, words):
    (tmp_path / "fleet.toml").write_text(text)
    with pytest.raises(UsageError, match=words):
        load_config(tmp_path / "fleet.toml")


def test_a_model_of_another_kind_or_a_newer_format_is_refused(tmp_path):
    with pytest.raises(UsageError, match="fitted for kind 'bearing'"):
        make_monitor("pv", model=ModelFile(MODEL_FORMAT, "bearing", {}, EMPTY_MODEL))
    write_model_file(tmp_path / "new.json", ModelFile(MODEL_FORMAT + 1, "bearing", {}, {}))
    with pytest.raises(UsageError, match="Upgrade"):
        make_monitor(model=tmp_path / "new.json")


def test_a_model_fitted_in_cycles_is_not_read_in_hours():
    stored = ModelFile(MODEL_FORMAT, "degradation", {"time_unit": "cycle", "threshold": 5}, {})
    with pytest.raises(UsageError, match="cycles do not convert"):
        make_monitor(model=stored, time_unit="h")
