"""Cuts a stream of bytes into commands. A block is counted, never searched for a terminator."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

from hardware.simulator.scpi import ScpiError

MAX_TEXT = 1 << 22
MAX_BLOCK = 1 << 28

_MARK = re.compile(rb"""[;\n"'#]""")
_CLOSING = {b'"': re.compile(rb'["\n]'), b"'": re.compile(rb"['\n]")}


class Fragment(NamedTuple):
    """A command's text, whether its message ends with it, and the length of the block that follows."""

    text: str
    ends_message: bool = False
    block_size: int | None = None


class Framer:
    """`receive` waits for more bytes, and raises when there will be none."""

    def __init__(self, receive: Callable[[], bytes]) -> None:
        self._receive = receive
        self._buffer = bytearray()

    def fragment(self) -> Fragment:
        """Read up to the next semicolon, line feed or block, outside quotes."""
        start, pattern = 0, _MARK
        while True:
            match = pattern.search(self._buffer, start)
            if not match:
                start = len(self._buffer)
                if start > MAX_TEXT:
                    raise self._abandon_line(-223)
                self._buffer += self._receive()
                continue
            mark, start = bytes(match[0]), match.end()
            if mark in _CLOSING:
                pattern = _CLOSING[mark] if pattern is _MARK else _MARK
                continue
            text = self._buffer[: start - 1].decode("latin-1").strip(" \t\r")
            if mark == b"#":
                del self._buffer[:start]
                return Fragment(text, block_size=self._block_size())
            del self._buffer[:start]
            return Fragment(text, ends_message=mark == b"\n")

    def block(self, size: int) -> bytearray:
        """The next `size` bytes. Memory grows with what arrives, not with what the header claims."""
        payload = bytearray()
        remaining = size
        while remaining:
            chunk = self._buffer or self._receive()
            if size <= MAX_BLOCK:
                payload += memoryview(chunk)[:remaining]
            self._buffer = bytearray(chunk[remaining:])
            remaining -= min(remaining, len(chunk))
        if size > MAX_BLOCK:
            raise ScpiError(-223)
        return payload

    def _block_size(self) -> int:
        width = self._digits(1)
        if not width:  # a socket has no END signal to close a block of indefinite length
            raise self._abandon_line(-161)
        return self._digits(width)

    def _digits(self, count: int) -> int:
        while len(self._buffer) < count and b"\n" not in self._buffer:
            self._buffer += self._receive()
        digits = self._buffer[:count]
        if not digits.isdigit():
            raise self._abandon_line(-161)
        del self._buffer[:count]
        return int(digits)

    def _abandon_line(self, code: int) -> ScpiError:
        while (end := self._buffer.find(b"\n")) < 0:
            self._buffer = bytearray(self._receive())
        del self._buffer[:end]
        return ScpiError(code)
