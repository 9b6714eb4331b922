"""Reads the body of a request as it arrives."""

import asyncio
from collections.abc import AsyncIterator

from starlette.requests import Request

from coverindex.service.errors import StalledError


async def body_pieces(request: Request, stall_seconds: float) -> AsyncIterator[bytes]:
    """Yield the body. Raises `StalledError`, so that a silent client gives up its place."""
    pieces = request.stream()
    while True:
        try:
            async with asyncio.timeout(stall_seconds):
                piece = await anext(pieces, None)
        except TimeoutError:
            cause = f"nothing arrived in {stall_seconds:g} s: the upload stalled"
            raise StalledError(cause) from None
        if piece is None:
            return
        yield piece
