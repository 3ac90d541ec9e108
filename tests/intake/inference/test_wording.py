"""Tests that rewording a note or an error changes what the user reads, and nothing else."""

from tests.intake.helpers import init, read
from tests.intake.inference.test_exports import WEAR, month
from wearcast.errors import UsageError
from wearcast.intake.inference import config_draft
from wearcast.intake.plan import ReadPlan


def test_the_note_on_a_files_name_is_withdrawn_however_it_is_worded(write, monkeypatch):
    add_note = ReadPlan.add_note
    monkeypatch.setattr(ReadPlan, "add_note", lambda plan, code, _: add_note(plan, code, code))
    named_by_file = read(write(month(1), "pump_2025-01.csv"), *WEAR)
    assert "asset_from_file" in named_by_file.notes
    header, *rows = month(1).splitlines()
    lines = [f"Tag,{header}", *(f"{tag},{row}" for tag in ("P1.Vib", "P2.Vib") for row in rows)]
    named_by_rows = read(write("\n".join(lines), "pumps_2025-01.csv"), *WEAR)
    assert "asset_from_rows" in named_by_rows.notes
    assert "asset_from_file" not in named_by_rows.notes


def test_init_leaves_a_required_setting_open_however_its_error_is_worded(write, monkeypatch):
    make_monitor = config_draft.make_monitor

    def make_monitor_in_other_words(**keys):
        try:
            return make_monitor(**keys)
        except UsageError as error:
            error.args = ("Something is amiss.",)
            raise

    monkeypatch.setattr(config_draft, "make_monitor", make_monitor_in_other_words)
    path = write(month(1))
    init([path], config := path.with_name("fleet.toml"), "degradation")
    assert "# threshold =" in config.read_text("utf-8")
