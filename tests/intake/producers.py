"""Builds the messages that other systems, such as Telegraf or Debezium, would send for readings.

A reading is an asset, a time in seconds, and its values by name, of which some may be None.
"""

import json
import struct
from datetime import UTC, datetime

OWN_NAMES = {
    "temperature": "MainBrgTemp",
    "ambient": "AmbTemp",
    "rpm": "RotorSpd",
    "power": "ActivePower",
}


def iso(time):
    return datetime.fromtimestamp(time, UTC).isoformat()


def present(values):
    return {name: value for name, value in values.items() if value is not None}


def each_value(readings):
    return [(a, t, name, value) for a, t, values in readings for name, value in values.items()]


def telegraf(asset, time, values):
    tags = {"host": "edge", "turbine": asset}
    return {"fields": present(values), "name": "scada", "tags": tags, "timestamp": time}


def debezium(asset, time, values):
    row = {"turbine": asset, "ts": time * 10**6, **values}
    return {
        "before": row | {"rpm": 99},
        "after": row,
        "source": {"ts_ms": 1},
        "op": "c",
        "ts_ms": 2,
    }


def opcua(asset, time, values):
    payload = {
        name: {"SourceTimestamp": iso(time)}
        | ({"StatusCode": {"Code": 0x808C0000}} if value is None else {"Value": value})
        for name, value in values.items()
    }
    return {"DataSetWriterName": asset, "Timestamp": iso(time + 1.2), "Payload": payload}


def influx(asset, time, values):
    fields = ",".join(f"{name}={value}" for name, value in present(values).items())
    return f'scada,site=a\\ b,turbine={asset} note="x, \\"y\\"",{fields},starts=3i {time * 10**9}'


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, value):
    """Encode one Protobuf field directly, so that none of the product's definitions is involved."""
    if isinstance(value, bytes):
        return varint(number << 3 | 2) + varint(len(value)) + value
    if isinstance(value, float):
        return varint(number << 3 | 1) + struct.pack("<d", value)
    return varint(number << 3) + varint(value)


def sparkplug(verb, asset, time, values, aliases):
    """Return the key and the payload of a Sparkplug B message. Only a birth names its metrics."""
    metrics = (
        field(1, name.encode()) * (verb == "DBIRTH")
        + field(2, aliases[name])
        + field(3, time * 1000)
        + (field(7, 1) if value is None else field(13, float(value)))
        for name, value in values.items()
    )
    payload = field(1, time * 1000) + b"".join(field(2, metric) for metric in metrics)
    return f"spBv1.0/north/{verb}/edge/{asset}", payload


def sparkplug_session(readings):
    """Yield a Sparkplug birth for each asset's first reading, and data messages for the rest."""
    born, aliases = set(), {name: 7 + n for n, name in enumerate(OWN_NAMES)}
    for asset, time, values in readings:
        yield sparkplug("DDATA" if asset in born else "DBIRTH", asset, time, values, aliases)
        born.add(asset)


def own_names(values):
    return {OWN_NAMES[name]: value for name, value in values.items()}


# Each gives the values of messages, or pairs of a key and a value.
SHAPES = {
    "own names": lambda rs: [{"turbine_id": a, "ts": t * 1000, **own_names(v)} for a, t, v in rs],
    "text": lambda rs: [
        {
            "asset": a,
            "time": iso(t),
            **{n: "" if value is None else str(value) for n, value in v.items()},
        }
        for a, t, v in rs
    ],
    "a list": lambda rs: [[{"asset": a, "time": iso(t), **v} for a, t, v in rs]],
    "a wrapped list": lambda rs: [
        {"asset": asset, "readings": [{"time": iso(t), **v} for a, t, v in rs if a == asset]}
        for asset in sorted({a for a, _, _ in rs})
    ],
    "asset in the key": lambda rs: [(a, {"time": iso(t), "values": v}) for a, t, v in rs],
    "a wrapped key": lambda rs: [(json.dumps({"id": a}), {"time": iso(t), **v}) for a, t, v in rs],
    "Telegraf": lambda rs: [telegraf(*reading) for reading in rs],
    "Telegraf in a batch": lambda rs: [{"metrics": [telegraf(*reading) for reading in rs]}],
    "Connect": lambda rs: [
        {"schema": {"fields": [{"field": "rpm"}] * 2}, "payload": {"turbine": a, "ts": t, **v}}
        for a, t, v in rs
    ],
    "Debezium": lambda rs: [
        *(debezium(*reading) for reading in rs),
        debezium(*rs[0]) | {"op": "d", "after": None},
    ],
    "OPC UA": lambda rs: [{"MessageId": "1", "Messages": [opcua(*reading)]} for reading in rs],
    "tall": lambda rs: [
        {"asset": a, "time": iso(t), "tag": name, "value": value or 0.0}
        | {"quality": "Bad" if value is None else "Good"}
        for a, t, name, value in each_value(rs)
    ],
    "a tag path": lambda rs: [
        {"tag": f"north/{a}/{OWN_NAMES[name]}", "timestamp": t * 1000, "value": value or 0.0}
        | {"quality": 0 if value is None else 192}
        for a, t, name, value in each_value(rs)
    ],
    "Kepware": lambda rs: [
        {
            "timestamp": 1,
            "values": [
                {
                    "id": f"N.{a}.{OWN_NAMES[name]}",
                    "v": value or 0,
                    "q": value is not None,
                    "t": t * 1000,
                }
                for a, t, name, value in each_value(rs)
            ],
        }
    ],
    "Influx": lambda rs: [influx(*reading) for reading in rs],
    "Sparkplug B": lambda rs: list(sparkplug_session(rs)),
    "an envelope of nobody's": lambda rs: [
        {
            "head": {
                "sent": iso(t + 9),
                "timestamp": iso(t + 5),
                "origin": {"plant": "N", "src": a},
            },
            "body": {
                "points": [
                    {"ref": OWN_NAMES[n], "x": value, "ts": t * 1000} for n, value in v.items()
                ]
            },
        }
        for a, t, v in rs
    ],
    "wide": lambda rs: [
        {"ts": time, "turbines": {a: v for a, t, v in rs if t == time}}
        for time in sorted({t for _, t, _ in rs})
    ],
    "JSON as text": lambda rs: [
        {"src": a, "payload": json.dumps({"time": iso(t), **v})} for a, t, v in rs
    ],
    "signals as objects": lambda rs: [
        {
            "device": a,
            "ts": t,
            "sensors": {n: {"value": value, "unit": ""} for n, value in v.items()},
        }
        for a, t, v in rs
    ],
}


def encoded(made):
    """Turn values, or (key, value) pairs, into messages for the reader, with offsets from 0."""
    pairs = (item if isinstance(item, tuple) else (None, item) for item in made)
    return [(n, as_bytes(key), as_bytes(value), 0, []) for n, (key, value) in enumerate(pairs)]


def as_bytes(content):
    if content is None or isinstance(content, bytes):
        return content
    return (content if isinstance(content, str) else json.dumps(content)).encode()
