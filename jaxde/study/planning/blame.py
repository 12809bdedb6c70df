"""Saying which algorithm an error came from, and where in the user's own code."""

from __future__ import annotations

import contextlib
import inspect
import re
import traceback
from collections.abc import Iterator
from pathlib import Path

from jaxde._base.identity import has_users_code, is_installed
from jaxde._base.module import Module, is_ours

_PACKAGE = str(Path(__file__).parents[2])
_NEEDS_FIXED_NUMBER = re.compile(
    "Shapes must be|Iteration over a 0-d|iteration over a 0-d|Concretization|Tracer(Bool|Integer)Conversion"
)
WHERE = "This happened in "


@contextlib.contextmanager
def blaming(where: str, algorithm: object = None) -> Iterator[None]:
    """Adds notes to an error: `where` it happened, the user's line, and the remedy for a common mistake."""
    try:
        yield
    except Exception as error:
        blame(error, where, algorithm)
        raise


def blame(error: Exception, where: str, algorithm: object = None) -> None:
    if any(note.startswith(WHERE) for note in getattr(error, "__notes__", ())):
        return
    error.add_note(WHERE + where)
    for note in _users_line(error) or _users_parts(algorithm):
        error.add_note(note)
    if has_users_code(algorithm) and _NEEDS_FIXED_NUMBER.search(f"{type(error).__name__} {error}"):
        error.add_note(
            "A shape or a Python `if` needs a number that is fixed before the run. Use gen.rows for a shape, since "
            "gen.size changes when a population shrinks, and jnp.where for a choice."
        )


def _users_line(error: BaseException | None) -> list[str]:
    if error is None:
        return []
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        frame
        for frame in frames
        if not (is_installed(frame.filename) or frame.filename.startswith((_PACKAGE, "<string")))
    ]
    return [f"{frame.filename}, line {frame.lineno}: {frame.line}" for frame in own[-1:]] or _users_line(
        error.__cause__
    )


def _users_parts(part: object) -> Iterator[str]:
    code = type(part) if isinstance(part, Module) else part
    if (inspect.isclass(code) or inspect.isfunction(code)) and not is_ours(code):
        with contextlib.suppress(OSError, TypeError):
            yield f"Its own part {code.__name__} is in {inspect.getfile(code)}, line {inspect.getsourcelines(code)[1]}"
    for inner in vars(part).values() if isinstance(part, Module) else ():
        yield from _users_parts(inner)


def explained(error: Exception) -> str:
    """An error in a few lines, with no traceback."""
    notes = [note for note in getattr(error, "__notes__", ()) if "internal frames" not in note]
    places = [note.removeprefix(WHERE) + ": " for note in notes if note.startswith(WHERE)]
    is_refusal = type(error) in (ValueError, TypeError) or type(error).__module__.startswith("jaxde.study.")
    kind = "" if is_refusal or isinstance(error, OSError) else f"{type(error).__name__}: "
    message = (str(error).strip().splitlines() or [""])[0]
    return "\n  ".join(["".join([*places, kind, message]), *(note for note in notes if not note.startswith(WHERE))])
