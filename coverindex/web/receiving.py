"""Stores the recordings of a request as they arrive: a raw body, or the files of a form."""

import asyncio
from collections.abc import Sequence
from contextlib import ExitStack

from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header
from starlette.requests import Request

from coverindex.errors import UsageError
from coverindex.escaping import shortened
from coverindex.service.errors import TooLargeError
from coverindex.service.settings import Settings
from coverindex.service.uploads import Upload
from coverindex.sources.feature_files.reading import feature_suffix
from coverindex.sources.files import TRACK_SUFFIXES, suffix_of
from coverindex.web.bodies import body_pieces

_WRITE_BYTES = 1 << 18
_MAX_TEXT_BYTES = 1 << 20  # Of all that a form holds besides its files.


class Incoming(Upload):
    """An upload that is written in large pieces. Its name or its first bytes tell its format."""

    def __init__(self, settings: Settings, name: str, default: str) -> None:
        suffix = suffix_of(name)
        super().__init__(settings, name or default, suffix if suffix in TRACK_SUFFIXES else "")
        self.is_named, self.waiting = bool(name), bytearray()

    async def flush(self) -> None:
        """Write what is waiting, off the event loop."""
        data, self.waiting = bytes(self.waiting), bytearray()
        if not self.size:
            self._suffix = self._suffix or feature_suffix(data)
        await asyncio.to_thread(self.write, data)


class Body:
    """A request's `files` by their field, and the other `fields` of a form.

    `expected` are the fields that may hold a file, and a raw body is the first. `name` overrides
    what the files are called. They are deleted when `stack` closes.
    """

    def __init__(
        self, settings: Settings, stack: ExitStack, expected: Sequence[str], name: str | None
    ) -> None:
        self.files: dict[str, Incoming] = {}
        self.fields: dict[str, bytearray] = {}
        self._settings, self._stack, self._expected, self._name = settings, stack, expected, name
        self._part: Incoming | bytearray = bytearray()
        self._is_whole = True

    async def read(self, request: Request) -> int:
        """Receive all of it, and return its size in bytes."""
        kind, options = parse_options_header(request.headers.get("content-type"))
        is_form, size = kind.lower() == b"multipart/form-data", 0
        limit = len(self._expected) * (self._settings.max_upload_mib << 20)
        length = int(request.headers.get("content-length", 0))
        if self._expected and length > limit + is_form * _MAX_TEXT_BYTES:
            Upload(self._settings, self._name or "the upload").check_size(length)
        try:
            take = self._form_parser(options).write if is_form else self._take_raw
            async for piece in body_pieces(request, self._settings.stall_seconds):
                take(piece)
                size += len(piece)
                in_files = sum(file.size + len(file.waiting) for file in self.files.values())
                if size - in_files > _MAX_TEXT_BYTES:
                    raise TooLargeError("the form", "has over 1 MiB besides its files")
                for file in self.files.values():
                    if len(file.waiting) >= _WRITE_BYTES:
                        await file.flush()
        except FormParserError:
            raise UsageError("the body is not a valid multipart form") from None
        if size and not self._is_whole:
            raise UsageError("the form ends before its closing boundary")
        for file in self.files.values():
            await file.flush()
        return size

    def _take_raw(self, piece: bytes) -> None:
        if piece:
            if not self.files:
                self._part = self._open(next(iter(self._expected), "body"), "")
            self._take(piece, 0, len(piece))

    def _take(self, data: bytes, start: int, end: int) -> None:
        part = self._part
        (part.waiting if isinstance(part, Incoming) else part).extend(data[start:end])

    def _open(self, field: str, filename: str) -> Incoming:
        if not self._expected:
            raise UsageError("give a recording in the body, or else an id or text, not both")
        if field not in self._expected or field in self.files:
            wanted = " and one in ".join(map(repr, self._expected))
            raise UsageError(
                f"the file in {shortened(field)!r} is not wanted: send one in {wanted}"
            )
        name, default = self._name or filename[-255:], "recording" if field == "file" else field
        self.files[field] = self._stack.enter_context(Incoming(self._settings, name, default))
        return self.files[field]

    def _form_parser(self, options: dict[bytes, bytes]) -> MultipartParser:
        if not options.get(b"boundary"):
            raise UsageError("the form's Content-Type has no boundary")
        name, value, headers = bytearray(), bytearray(), dict[bytes, bytes]()

        def end_header() -> None:
            headers[bytes(name).lower()] = bytes(value)
            del name[:], value[:]

        def begin_content() -> None:
            _, given = parse_options_header(headers.pop(b"content-disposition", b""))
            field = given.get(b"name", b"").decode(errors="replace")
            if b"filename" in given or field in self._expected:
                self._part = self._open(field, given.get(b"filename", b"").decode(errors="replace"))
            else:
                self._part = self.fields[field] = bytearray()

        def end_form() -> None:
            self._is_whole = True

        self._is_whole = False
        return MultipartParser(
            options[b"boundary"],
            {
                "on_header_field": lambda data, start, end: name.extend(data[start:end]),
                "on_header_value": lambda data, start, end: value.extend(data[start:end]),
                "on_header_end": end_header,
                "on_headers_finished": begin_content,
                "on_part_data": self._take,
                "on_end": end_form,
            },
        )
