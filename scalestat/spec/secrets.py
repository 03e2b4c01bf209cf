"""Passwords, tokens and signed URLs: found in a spec, and kept out of everything that is written or shown."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

from scalestat.progress import log

MASK = "***"

_SECRET_NAME = re.compile(
    r"secret|passw|passph|pwd|token|credential|signature|authoriz|(key|keyid|sas|pass)(?![a-z])", re.I
)
_HARMLESS_NAME = re.compile(r"[._](provider|provider\.type|endpoint|enabled|impl)$", re.I)
_SHORTEST = 3  # masking every "1" in a message would only make it unreadable
# The group is the secret. In a value of the spec a password may hold spaces; in a message a space ends the URL.
_PATTERNS = (
    r"postgres(?:ql)?://[^\s/:]*:(\S+)@",
    r"(?<!postgres)(?<!postgresql)://([^\s/:@]*:\S+)@",
    r"https?://([^\s/:@]+)@",
    r"://[^\s?]{0,2000}\?([\w.%-]+=[^\s'\"]*)",
    r"(?:password|passwd|pwd|secret|token|(?:access|account|api|secret|private)[._]?key)=(\{[^}]*\}|'[^']*'|\"[^\"]*\"|[^\s;&]+)",
)
_IN_VALUE = [re.compile(pattern.replace(r"\S+", ".+"), re.I) for pattern in _PATTERNS]
# Some drivers' connections have no scheme: user:password@account/database?options.
_NO_SCHEME = [re.compile(r"^[^\s/:@=]*:(?!//)(.+)@"), re.compile(r"^(?!\w+://).*?\?([\w.%-]+=.*)")]
# PostgreSQL's keywords allow spaces round the sign, and any mark in a value: host=db password = 'it\'s; mine'.
_KEYWORD = re.compile(r"^(?:[^;]*?\s)?\w*password\s*=\s*('(?:\\.|[^'\\])*'|\S+)")
_IN_CONNECTION = [_KEYWORD, *_IN_VALUE, *_NO_SCHEME]
_IN_PROSE = [re.compile(pattern, re.I) for pattern in _PATTERNS]


def _mask(found: re.Match[str]) -> str:
    return found.string[found.start() : found.start(1)] + MASK + found.string[found.end(1) : found.end()]


def hide(text: str) -> str:
    """Mask whatever looks like a credential in a message."""
    for pattern in _IN_PROSE:
        text = pattern.sub(_mask, text)
    return text


def _is_private(place: tuple[Any, ...]) -> bool:
    name = str(place[2]) if place[:2] == ("spark", "conf") and len(place) > 2 else ""
    return bool(_SECRET_NAME.search(name)) and not _HARMLESS_NAME.search(name)


def _may_hold_secret(place: tuple[Any, ...]) -> bool:
    return place[:1] == ("spark",) or place[:2] in (("data", "path"), ("data", "connection"), ("data", "query"))


def _patterns(place: tuple[Any, ...]) -> list[re.Pattern[str]]:
    return _IN_CONNECTION if place[:2] == ("data", "connection") else _IN_VALUE


def masked(place: tuple[Any, ...], value: str) -> str:
    """One value of a spec, without its secrets. A bare `${NAME}` is no secret, and stays."""
    if _is_private(place):
        return value if re.fullmatch(r"\$\{\w+\}|true|false|", value) else MASK
    for pattern in _patterns(place) if _may_hold_secret(place) else ():
        value = pattern.sub(lambda found: found[0] if _is_reference(found[1]) else _mask(found), value)
    return value


def was_masked(place: tuple[Any, ...], value: str) -> bool:
    return _may_hold_secret(place) and bool(re.search(r"^\*{3}$|\*{3}@|[?=]\*{3}(?![*\w])", value))


def _is_reference(text: str) -> bool:
    return bool(re.fullmatch(r"(?:[:&]|[\w.-]+=|\$\{\w+\})*\$\{\w+\}", text))


class Secrets(logging.Filter):
    """The secrets of one spec, to be masked wherever another library repeats them."""

    def __init__(self) -> None:
        super().__init__()
        self.words: set[str] = set()

    def learn(self, place: tuple[Any, ...], value: str) -> None:
        if masked(place, value) == value:
            return
        wholes = [value] if _is_private(place) else [found[1] for p in _patterns(place) for found in p.finditer(value)]
        for whole in wholes:
            pairs = [pair.partition("=") for pair in whole.split("&")]
            parts = [text for name, _, text in pairs if _SECRET_NAME.search(name) or name == "sig"]
            parts += [whole, whole.strip("'\"")] + ([] if "=" in whole or _is_private(place) else whole.split(":", 1))
            self.words.update(word for part in parts for word in (part, unquote(part)) if len(word) >= _SHORTEST)

    def scrub(self, text: str) -> str:
        for word in sorted(self.words, key=len, reverse=True):
            # A short secret is masked only as a whole word, or the masks would spell it out.
            pattern = re.escape(word) if len(word) >= 12 else rf"(?<!\w){re.escape(word)}(?!\w)"
            text = re.sub(pattern, MASK, text)
        return hide(text)

    def scrub_all(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self.scrub_all(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.scrub_all(item) for item in value]
        return self.scrub(value) if isinstance(value, str) else value

    def filter(self, record: logging.LogRecord) -> bool:
        record.msg, record.args = self.scrub(record.getMessage()), None
        return True

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Scrub the log, and any exception that leaves."""
        log.addFilter(self)
        try:
            yield
        except Exception as problem:
            problem.args = tuple(self.scrub(part) if isinstance(part, str) else part for part in problem.args)
            if self.words:
                raise problem from None  # its causes may quote a secret in ways that cannot be changed
            raise
        finally:
            log.removeFilter(self)
