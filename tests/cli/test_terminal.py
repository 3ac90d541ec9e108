import logging

from wearcast.cli.common import terminal
from wearcast_models import compiled


def test_a_log_reports_compiling_at_once_and_then_every_few_seconds(capsys):
    with terminal.progress("Replaying"):
        for second in range(8):
            for level in (logging.INFO, logging.DEBUG):
                fields = {"levelno": level, "created": second, "kernel": f"k{second}"}
                compiled.log.handle(logging.makeLogRecord(fields))
    first, *rest = capsys.readouterr().err.splitlines()
    assert first.startswith("Compiling for this machine")
    assert rest == ["Still compiling: 5 functions done, now k5."]
    assert not compiled.log.handlers
