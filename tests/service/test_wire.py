"""Results cross the wire by their field names alone."""

from dataclasses import dataclass

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from coverindex import Passage
from coverindex.rpc import wire
from coverindex.service import coverindex_pb2 as pb


@dataclass
class Extended:
    chords_only: bool
    tempo_ratio: float | None
    passage_a: Passage | None
    components: dict[str, float]
    notes: list[str]


def test_a_new_field_needs_only_its_line_in_the_proto_file():
    file = descriptor_pb2.FileDescriptorProto.FromString(pb.DESCRIPTOR.serialized_pb)
    (evidence,) = (message for message in file.message_type if message.name == "Evidence")
    evidence.field.add(name="notes", number=999, type="TYPE_STRING", label="LABEL_REPEATED")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    kind = message_factory.GetMessageClass(pool.FindMessageTypeByName("coverindex.v1.Evidence"))
    assert "notes" not in pb.Evidence.DESCRIPTOR.fields_by_name
    notes = [f"{number}\udcff" * 50_000 for number in range(5)]
    for result in (
        Extended(np.True_, 0.0, Passage(0, 0), {"b": 0.25, "a\udc80": -1}, notes),
        Extended(False, None, None, {}, []),
    ):
        sent = [one.SerializeToString() for one in wire.split(wire.encode(kind, result))]
        assert len(sent) == (3 if result.notes else 1)
        assert wire.decode(Extended, *map(kind.FromString, sent)) == result
