"""What every public method of a result does around its work."""

import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Concatenate, ParamSpec, Protocol, TypeVar

from nsm.errors import NsmWarning
from nsm.progress import silence


class _HasProgress(Protocol):
    _shows_progress: bool


Owner = TypeVar("Owner", bound=_HasProgress)
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_own_progress(
    method: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Show bars only if the call that made the match did."""

    @wraps(method)
    def call(self: Owner, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with silence(not self._shows_progress):
            return method(self, *arguments, **options)

    return call


def warn_of(doubts: Sequence[str], stacklevel: int = 4) -> None:
    for doubt in doubts:
        warnings.warn(doubt, NsmWarning, stacklevel=stacklevel)
