"""Sparkplug B's payload: the fields that an estimator needs. Protobuf passes over the others."""

from functools import cache
from typing import Any

from gridtrackd.ingest.fields import Refused

# By message: each field's name, number and type. A type that ends in * is repeated.
_SCHEMA = {
    "Payload": (("timestamp", 1, "uint64"), ("metrics", 2, "Metric*"), ("seq", 3, "uint64")),
    "Metric": (
        *(("name", 1, "bytes"), ("alias", 2, "uint64"), ("timestamp", 3, "uint64")),
        *(("datatype", 4, "uint32"), ("is_historical", 5, "bool"), ("is_null", 7, "bool")),
        *(("properties", 9, "Properties"), ("int_value", 10, "uint32")),
        *(("long_value", 11, "uint64"), ("float_value", 12, "float")),
        *(("double_value", 13, "double"), ("boolean_value", 14, "bool")),
        ("string_value", 15, "bytes"),
    ),
    "Properties": (("keys", 1, "bytes*"), ("values", 2, "Property*")),
    "Property": (("int_value", 3, "uint32"), ("long_value", 4, "uint64")),
}
_VALUE_FIELDS = [name for name, *_ in _SCHEMA["Metric"] if name.endswith("_value")]
TYPE_NAMES = dict(
    enumerate(
        (
            *("Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64"),
            *("Float", "Double", "Boolean", "String", "DateTime", "Text"),
        ),
        1,
    )
)
_SIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}
_BOOLEAN = 11
# Sparkplug's good is 192, and Ignition adds kinds of good above it. 0 is bad and 500 stale.
_GOOD_CODES = range(192, 256)
# Every item of a repeated field begins with one of these, so their count bounds the memory.
_NOT_ITEM_TAGS = bytes(byte for byte in range(256) if byte & 127 not in (0x0A, 0x12))
_ITEMS_A_METRIC = 3  # allows for some properties, and for such bytes within values


@cache
def _payload_class() -> Any:
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    described = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message_name, members in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for name, number, written in members:
            kind = written.removesuffix("*")
            label = described.LABEL_OPTIONAL if kind == written else described.LABEL_REPEATED
            member = message.field.add(name=name, number=number, label=label)
            if kind in _SCHEMA:
                member.type, member.type_name = described.TYPE_MESSAGE, f".{kind}"
            else:
                member.type = getattr(described, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def parse(data: bytes, most_metrics: int) -> Any:
    from google.protobuf.message import DecodeError

    too_many = f"the payload has over {most_metrics} metrics; see [limits] message_values"
    if len(data.translate(None, _NOT_ITEM_TAGS)) > _ITEMS_A_METRIC * most_metrics:
        raise Refused("too_long", too_many)
    try:
        payload = _payload_class().FromString(data)
    except DecodeError:
        raise Refused("malformed", "not a Sparkplug B payload") from None
    if len(payload.metrics) > most_metrics:
        raise Refused("too_long", too_many)
    return payload


def text(raw: bytes) -> str:
    return raw.decode(errors="replace")


def value_of(metric: Any, datatype: int) -> Any:
    """None for a null, and for what is no single value, such as a data set."""
    member = next(filter(metric.HasField, _VALUE_FIELDS), None)
    if member is None or metric.is_null:
        return None
    value = getattr(metric, member)
    if type(value) is int and (bits := _SIGNED_BITS.get(datatype)):
        # Two's complement, which some senders widen to the field's size and others do not.
        value %= 1 << bits
        return value - (value >> bits - 1 << bits)
    return text(value) if isinstance(value, bytes) else value


def is_good(metric: Any) -> bool:
    """Senders leave a good quality out."""
    properties = metric.properties
    for key, quality in zip(properties.keys, properties.values, strict=False):
        if key == b"Quality":
            return (quality.int_value or quality.long_value) in _GOOD_CODES
    return True


def rebirth_request(time: float) -> bytes:
    stamp_ms = round(time * 1000)
    request = _payload_class()(timestamp=stamp_ms)
    request.metrics.add(
        name=b"Node Control/Rebirth", timestamp=stamp_ms, datatype=_BOOLEAN, boolean_value=True
    )
    return bytes(request.SerializeToString())
