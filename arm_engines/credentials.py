"""Keeps the keys and passwords among an environment's arguments out of everything that is written or printed."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from arm_engines.errors import Error

HIDDEN = "<hidden>"
WORDS = r"(api|access|secret|private|auth|licen[sc]e)[-_]?key|secret|passw(or)?d|passphrase|credential|authorization"
NAME = re.compile(rf"{WORDS}|token$|cookies?$|^(key|auth|pwd?)$", re.IGNORECASE)
IN_TEXT = re.compile(rf"://[^/@\s]*:[^/@\s]+@|({WORDS}|token|[?&]key)=", re.IGNORECASE)  # as in a URL
DEEPEST = 32


def hidden(value: Any, name: str = "", depth: int = 0) -> Any:
    """A JSON value with each credential in it replaced."""
    if depth > DEEPEST:
        raise Error(f"--env-kwargs is nested more than {DEEPEST} deep")
    if isinstance(value, bool) or value in (None, ""):
        return value
    if NAME.search(name) or (isinstance(value, str) and IN_TEXT.search(value)):
        return HIDDEN
    if isinstance(value, Mapping):
        return {key: hidden(inner, str(key), depth + 1) for key, inner in value.items()}
    return [hidden(inner, "", depth + 1) for inner in value] if isinstance(value, list) else value


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | list):
        for inner in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(inner)
    else:
        yield value


def missing(kwargs: Mapping[str, Any]) -> list[str]:
    """The arguments that have been hidden, in whole or in part."""
    return [name for name, value in kwargs.items() if any(x is not None and str(x) == HIDDEN for x in leaves(value))]


def scrubbed(text: str, kwargs: Mapping[str, Any]) -> str:
    """Someone else's message, which may quote the arguments."""
    for secret in set(map(str, leaves(kwargs))) - set(map(str, leaves(hidden(kwargs)))):
        text = text.replace(secret, HIDDEN)
    return text
