"""This module decodes InfluxDB's line protocol to the objects that Telegraf would write as JSON."""

import re
from typing import Any

from wearcast.intake import limits
from wearcast.intake.formats.payloads.errors import BadMessageError

MESSAGE_START = re.compile(
    rb"(?:[ \t]*+(?:#[^\n]*+)?\r?\n)*+(?:[^\s\\]|\\.)++ ++(?:[^\s=,\\]|\\.)++="
)

# Every quantifier is possessive, so no input can cause catastrophic backtracking.
_NAME = r"(?:[^,= \n\\]|\\.)++"
_FIELD = rf'({_NAME})=("(?:[^"\\]|\\.)*+"|[^, \r\n"]++)'
_TAG = rf"({_NAME})=((?:[^, \n\\]|\\.)++)"
_LINE = re.compile(
    rf"(?P<name>(?:[^, \n\\]|\\.)++)(?P<tags>(?:,{_TAG})*+) ++"
    rf"(?P<fields>{_FIELD}(?:,{_FIELD})*+)(?: ++(?P<time>-?\d{{1,19}}))? *+\r?(?:\n|\Z)",
    re.ASCII,
)
_SKIPPED = re.compile(r"(?:\s++|#[^\n]*+)*+")
_NUMBER = re.compile(r"(-?\d{1,20})[iu]|[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?", re.ASCII)
_ESCAPED = re.compile(r'\\([,= "\\])')
_BOOLEANS = dict.fromkeys(("t", "true"), True) | dict.fromkeys(("f", "false"), False)


def decode(value: bytes) -> dict[str, Any]:
    """Parse a message in Influx line protocol to Telegraf's JSON form.

    One line gives a dict of `name`, `tags`, `fields` and, if it has one, `timestamp`. Several lines
    give a list of those under `metrics`.
    """
    text = value.decode(errors="replace")
    metrics: list[dict[str, Any]] = []
    position = 0
    while (skipped := _SKIPPED.match(text, position)) and (position := skipped.end()) < len(text):
        if not (line := _LINE.match(text, position)):
            raise BadMessageError(f"{text[position : position + 60]!r} is not Influx line protocol")
        if len(metrics) == limits.MAX_RECORDS:
            reason = f"the message has over {limits.MAX_RECORDS:,} lines. Split it"
            raise BadMessageError(reason, "too_large")
        metric = {
            "name": _unescape(line["name"]),
            "tags": {_unescape(k): _unescape(v) for k, v in re.findall(_TAG, line["tags"])},
            "fields": {
                _unescape(k): _parse_field_value(v) for k, v in re.findall(_FIELD, line["fields"])
            },
        }
        metrics.append(metric | ({"timestamp": int(line["time"])} if line["time"] else {}))
        position = line.end()
    return metrics[0] if len(metrics) == 1 else {"metrics": metrics}


def _unescape(text: str) -> str:
    return _ESCAPED.sub(r"\1", text) if "\\" in text else text


def _parse_field_value(text: str) -> Any:
    if text[0] == '"':
        return _unescape(text[1:-1])
    if number := _NUMBER.fullmatch(text):
        return int(number[1]) if number[1] else float(text)
    return _BOOLEANS.get(text.lower(), text)
