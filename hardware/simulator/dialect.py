"""A family's commands, written as its manual writes them, and the search for the one that a header spells.

In a pattern, capitals are the short form, brackets mark an optional node, `@` is a channel's number, `#` is
any other number, and a final `?` makes a query.
"""

from __future__ import annotations

import inspect
import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from hardware.simulator import scpi
from hardware.simulator.scpi import Argument, ScpiError

Handler = TypeVar("Handler", bound=Callable[..., Any])

_PATTERN_NODE = re.compile(r"(\[?):?([*A-Za-z]+)([@#]?)\]?")
_SENT_NODE = re.compile(r"(\*?[A-Z]+)(\d{0,9})")


def command(*patterns: str) -> Callable[[Handler], Handler]:
    """Marks a method as a command. It is given the header's numbers, then the arguments."""

    def mark(method: Handler) -> Handler:
        method.__dict__["patterns"] = patterns
        return method

    return mark


def constant(pattern: str, reply: str | float | None) -> Callable[..., str | float | None]:
    """A query with a fixed answer, or a command that has no effect on the outputs."""
    return command(pattern)((lambda _, __: reply) if "@" in pattern else (lambda _: reply))


@dataclass(frozen=True)
class Setting:
    """A value with a command and a query. It `accepts` keywords or a range; with neither it is a switch."""

    name: str
    pattern: str
    default: Any
    accepts: str | tuple[float, float] | None = None

    def parse(self, argument: Argument) -> Any:
        if self.accepts is None:
            return scpi.as_switch(argument)
        if isinstance(self.accepts, str):
            return scpi.as_choice(argument, self.accepts)
        value = scpi.as_number(argument, *self.accepts)
        return round(value) if isinstance(self.default, int) and math.isfinite(value) else value


class Match(NamedTuple):
    """What a header means. `spelling` is its short form with every number, such as SOUR1:VOLT?."""

    target: Setting | Callable[..., Any]
    numbers: tuple[int, ...]
    spelling: str


@dataclass
class _Node:
    children: dict[str, _Node] = field(default_factory=dict)
    # For the command and the query: the target, and the pattern's nodes with whether each is spelled out.
    ends: dict[bool, tuple[Any, list[tuple[str, str, str]], tuple[bool, ...]]] = field(default_factory=dict)


class Dialect:
    """The tree of all the spellings that a class of unit understands."""

    def __init__(self, family: type, settings: tuple[Setting, ...]) -> None:
        self._root = _Node()
        self.defaults = {setting.name: setting.default for setting in settings}
        for setting in settings:
            self._add(setting.pattern, setting)
            self._add(setting.pattern + "?", setting)
        for _, method in inspect.getmembers(family, inspect.isfunction):
            for pattern in getattr(method, "patterns", ()):
                self._add(pattern, method)

    def _add(self, pattern: str, target: Any) -> None:
        nodes = _PATTERN_NODE.findall(pattern)
        for present in itertools.product(*[(True, False) if optional else (True,) for optional, *_ in nodes]):
            node = self._root
            for _, mnemonic, _ in itertools.compress(nodes, present):
                child = node.children.get(mnemonic.upper()) or _Node()
                node.children[mnemonic.upper()] = node.children[scpi.short_form(mnemonic)] = child
                node = child
            node.ends[pattern.endswith("?")] = (target, nodes, present)

    def find(self, header: str, channels: int) -> Match:
        """`header` is a full path in capitals, without its leading colon."""
        is_query = header.endswith("?")
        node, suffixes = self._root, []
        for word in header.removesuffix("?").split(":"):
            sent = _SENT_NODE.fullmatch(word)
            if not sent:
                raise ScpiError(-102 if word.isascii() and word.isprintable() else -101)
            if sent[1] not in node.children:
                raise ScpiError(-113)
            node = node.children[sent[1]]
            suffixes.append(sent[2])
        if is_query not in node.ends:
            raise ScpiError(-113)
        target, nodes, present = node.ends[is_query]
        numbers, words = [], []
        for (optional, mnemonic, kind), spelled in zip(nodes, present, strict=True):
            suffix = suffixes.pop(0) if spelled else ""
            number = int(suffix or 1)
            if (suffix and not kind) or number < 1 or (kind == "@" and number > channels):
                raise ScpiError(-114)
            if kind:
                numbers.append(number)
            if kind or not optional:
                words.append(scpi.short_form(mnemonic) + (str(number) if kind else ""))
        return Match(target, tuple(numbers), ":".join(words) + "?" * is_query)


def check_count(method: Callable[..., Any], given: int) -> None:
    """Refuse too few or too many arguments for a command's method, the unit itself not counted."""
    code = method.__code__
    most = code.co_argcount - 1
    if given < most - len(method.__defaults__ or ()):
        raise ScpiError(-109)
    if given > most and not code.co_flags & inspect.CO_VARARGS:
        raise ScpiError(-108)
