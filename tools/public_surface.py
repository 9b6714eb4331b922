"""List what programs can rely on, a line each: python -m tools.public_surface > FILE

The lines name the exports with their members and arguments, the commands with their flags, the
methods with their options, and the calls and fields of the protocol. tests/fixtures keeps the list
of each release, and a test holds that none of its lines is lost. It imports only what every release
has, so that it can be run with an older one on the path.
"""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import typer
from google.protobuf.descriptor_pb2 import FileDescriptorProto

import coverindex
from coverindex.cli.app import app
from coverindex.methods.registry import FAMILIES
from coverindex.service import coverindex_pb2

_PROTOCOLS = ("__contains__", "__enter__", "__exit__", "__len__")


def surface() -> list[str]:
    """Every line, sorted."""
    return sorted([*_python(), *_commands(), *_methods(), *_protocol()])


def _python() -> Iterator[str]:
    for name in vars(coverindex)["__all__"]:
        value = getattr(coverindex, name)
        yield f"python {name}"
        if not inspect.isclass(value):
            yield from _arguments(name, value)
            continue
        for base in value.__mro__[1:-1]:
            yield f"python {name} is a {base.__name__}"
        if inspect.isfunction(value.__init__):
            yield from _arguments(name, value)
        for field in dataclasses.fields(value) if dataclasses.is_dataclass(value) else ():
            yield f"python {name}.{field.name}"
        for member, function in inspect.getmembers(value, inspect.isfunction):
            if not member.startswith("_") or member in _PROTOCOLS:
                yield f"python {name}.{member}"
                yield from _arguments(f"{name}.{member}", function)


def _arguments(name: str, function: Any) -> Iterator[str]:
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name == "self":
            continue
        yield f"python {name}({argument.name})"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({argument.name}) at {place}"
        default = "required" if argument.default is argument.empty else f"= {argument.default!r}"
        yield f"python {name}({argument.name}) {default}"


def _commands() -> Iterator[str]:
    root: Any = typer.main.get_command(app)
    for name, command in {"coverindex": root, **root.commands}.items():
        yield f"command {name}"
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        for place, argument in enumerate(arguments):
            yield f"command {name} argument {place}{'...' * (argument.nargs == -1)}"
        for option in (one for one in command.params if one not in arguments):
            takes = "" if option.is_flag else " VALUE..." if option.multiple else " VALUE"
            yield from (f"command {name} {flag}{takes}" for flag in option.opts)


def _methods() -> Iterator[str]:
    for name, family in FAMILIES.items():
        yield f"method {name}"
        for key, option in family.options.items():
            choices = f" of {'|'.join(option.choices)}" if option.choices else ""
            yield f"method {name}:{key}={option.default_text()}{choices}"


def _protocol() -> Iterator[str]:
    file = FileDescriptorProto.FromString(coverindex_pb2.DESCRIPTOR.serialized_pb)
    for service in file.service:
        for call in service.method:
            sent = "stream " * call.client_streaming + call.input_type
            answered = "stream " * call.server_streaming + call.output_type
            yield f"rpc {file.package}.{service.name}.{call.name}({sent}) {answered}"
    for message in file.message_type:
        for field in message.field:
            kind = f"label {field.label} type {field.type_name or field.type}"
            yield f"proto {message.name}.{field.name} = {field.number}, {kind}"
        for enumeration in message.enum_type:
            yield from (f"proto {message.name}.{v.name} = {v.number}" for v in enumeration.value)


if __name__ == "__main__":
    print("\n".join(surface()))
