"""Errors as one line that says where to look."""

import contextlib
import traceback
from collections.abc import Iterator

# The users' files that have been loaded. An error that passes through one is shown with its line.
USER_FILES: set[str] = set()


def describe(error: BaseException) -> str:
    text = " ".join(str(error).split("\n\n")[0].split())
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in USER_FILES]
    if own:
        return f"{own[-1].filename}, line {own[-1].lineno}: {type(error).__name__}: {text}"
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return text if isinstance(error, ValueError | TypeError | OSError) else f"{type(error).__name__}: {text}"


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put the option, or the file and key, before the message of a mistake."""
    try:
        yield
    except (ValueError, TypeError, OSError, SyntaxError, OverflowError) as error:
        raise ValueError(f"{place}: {describe(error)}") from error
