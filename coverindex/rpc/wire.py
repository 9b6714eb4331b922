"""Converts results to protobuf messages and back, without loss.

Fields are matched by name, so a new field of a result needs only its line in the .proto file. A
nested message is read as the class of the same name in `results`. Maps come back sorted by key.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeVar

from google.protobuf.message import Message

from coverindex import results
from coverindex.service import coverindex_pb2 as pb

_Item = TypeVar("_Item")
_Message = TypeVar("_Message", bound=Message)

SERVICE = pb.DESCRIPTOR.services_by_name["CoverIndex"].full_name
PIECE_BYTES = 1 << 20

# A `Match` is an `Evidence`, and an `Occurrence` a `Match`; their messages nest them instead.
_BASE_CLASS_FIELDS = ("evidence", "match")

# Protobuf refuses lone surrogates, so they travel as a noncharacter and four hex digits.
_CODE = "D[89A-F][0-9A-F]{2}|FDD0"
_TO_ESCAPE = re.compile(f"[\ud800-\udfff]|\ufdd0(?={_CODE})")
_ESCAPED = re.compile(f"\ufdd0({_CODE})")


def escape(text: str) -> str:
    return _TO_ESCAPE.sub(lambda found: f"\ufdd0{ord(found[0]):04X}", text)


def unescape(text: str) -> str:
    return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), text)


def encode(kind: type[_Message], source: object = None, /, **values: object) -> _Message:
    """Build a message from `values` and the attributes of `source`, with all text escaped."""
    return kind(**_encode_fields(kind.DESCRIPTOR, source, values))


def decode(kind: type[_Item], *messages: Any, **values: object) -> _Item:
    """Build the dataclass `kind` from a message, or from the messages that `split` made of one.

    `values` take the place of the message's fields.
    """
    whole = type(messages[0])()
    for message in messages:
        whole.MergeFrom(message)
    return _decode_message(kind, whole, values)


def read(message: Any, name: str) -> Any:
    """Return a field as plain Python values with its text unescaped, or None if it is unset."""
    if message.DESCRIPTOR.fields_by_name[name].has_presence and not message.HasField(name):
        return None
    return _decode_value(getattr(message, name))


def split(message: _Message) -> list[_Message]:
    """Split a message into ones of about 1 MiB. Those after the first only continue its lists."""
    first, later = {}, []
    for field, value in message.ListFields():
        if field.is_repeated and not isinstance(value, Mapping):
            value, *rest = batches(value)
            later += [{field.name: batch} for batch in rest]
        first[field.name] = value
    return [type(message)(**values) for values in (first, *later)]


def batches(
    items: Iterable[_Item], size: Callable[[Any], int] | None = None
) -> Iterator[list[_Item]]:
    """Group messages, or escaped strings, into lists that fit one message. Others need a `size`."""
    batch: list[_Item] = []
    total = 0
    for item in items:
        needed = (size or _byte_size)(item) + 4  # Its tag and its length.
        if batch and total + needed > PIECE_BYTES:
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += needed
    if batch:
        yield batch


def _byte_size(item: object) -> int:
    return item.ByteSize() if isinstance(item, Message) else len(str(item).encode())


def _encode_fields(descriptor: Any, source: object, given: Mapping[str, object]) -> dict[str, Any]:
    found = {
        name: source if name in _BASE_CLASS_FIELDS else getattr(source, name, None)
        for name in descriptor.fields_by_name
    }
    return {
        name: _encode_value(descriptor.fields_by_name[name], value)
        for name, value in (found | dict(given)).items()
        if value is not None
    }


def _encode_value(field: Any, value: Any) -> Any:
    match value:
        case str():
            return escape(value)
        case Mapping():
            inner = field.message_type.fields_by_name["value"]
            return {escape(key): _encode_value(inner, item) for key, item in value.items()}
        case list() | tuple():
            return [_encode_value(field, item) for item in value]
    if field.message_type and not isinstance(value, Message):
        return _encode_fields(field.message_type, value, {})
    return bool(value) if field.type == field.TYPE_BOOL else value  # NumPy's is refused.


def _decode_fields(message: Any, wanted: set[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name in message.DESCRIPTOR.fields_by_name:
        if name in _BASE_CLASS_FIELDS:
            values |= _decode_fields(getattr(message, name), wanted)
        elif name in wanted:
            values[name] = read(message, name)
    return values


def _decode_message(kind: Any, message: Any, given: dict[str, object]) -> Any:
    values = _decode_fields(message, {field.name for field in fields(kind) if field.init})
    if kind is results.Occurrence:  # Its start and end travel only as its passage.
        values |= vars(values["passage_a"])
    return kind(**values | given)


def _decode_value(value: Any) -> Any:
    match value:
        case str():
            return unescape(value)
        case Message():
            return _decode_message(getattr(results, value.DESCRIPTOR.name), value, {})
        case Mapping():
            return {unescape(key): _decode_value(value[key]) for key in sorted(value)}
        case Sequence():
            return list(map(_decode_value, value))
    return value
