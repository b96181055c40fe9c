"""What was masked, screened, rescaled or ignored: told once, and kept for the metadata."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..errors import KS2DWarning

_PACKAGE = __name__.partition(".")[0]
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)


@contextmanager
def keeping_notes() -> Iterator[list[str]]:
    """Collect the notes of a piece of work. Those of an inner one stay its own."""
    notes: list[str] = []
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)


@contextmanager
def silently() -> Iterator[None]:
    """Drop the notes and warnings of work on data that the user did not ask about."""
    token = _silent.set(True)
    try:
        with keeping_notes():
            yield
    finally:
        _silent.reset(token)


def note(message: str) -> None:
    """Keep a note of something routine, which the summary prints and which needs no warning."""
    notes = _notes.get()
    if notes is not None and message not in notes:
        notes.append(message)


def tell(message: str, category: type[Warning] = KS2DWarning) -> None:
    """Warn, from the caller's own line, and keep a note."""
    if _silent.get() or message in (_notes.get() or ()):
        return
    note(message)
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def with_notes(meta: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """Return a copy of some metadata with more notes."""
    every = list(dict.fromkeys([*meta.get("notes", ()), *notes]))
    return {**meta, "notes": every} if every else dict(meta)
