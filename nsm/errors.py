"""The error and the warning that users see, and helpers to word them."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any


class NsmError(ValueError):
    """Input that cannot be used. The message names the cause and the fix."""


class NsmWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect the block's ``NsmWarning`` texts in place of showing them. Others still show."""
    texts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", NsmWarning)
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if not issubclass(category, NsmWarning):
                show(message, category, *where)
            elif str(message) not in texts:
                texts.append(str(message))

        warnings.showwarning = record  # type: ignore[assignment]
        yield texts


def listing(items: Iterable[object], limit: int = 5) -> str:
    """Quote the first few items and count the rest: ``'a', 'b' and 3 more``."""
    quoted = [f"'{item}'" for item in items]
    shown = ", ".join(quoted[:limit])
    return shown if len(quoted) <= limit else f"{shown} and {len(quoted) - limit:,} more"


def counted(count: int, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence offering the closest known name, or listing them when none is close."""
    by_folded = {str(item).casefold(): item for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    return f"Choose from {listing(by_folded.values(), limit=12)}."


def check_choice(option: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that the option does not take."""
    if not isinstance(value, str) or value not in choices:
        raise NsmError(f"Unknown {option} '{value}'. {suggestion(value, choices)}")


def check_whole_number(option: str, value: object, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise NsmError(f"'{option}' must be a whole number, {least} or more, not {value!r}.")
