"""Names for the types that libraries leave unannotated."""

from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
from scipy import sparse

#: ``(n, columns)``, dense or CSR.
Matrix: TypeAlias = np.ndarray | sparse.csr_array
#: A column's name. pandas allows any hashable value.
Column: TypeAlias = Hashable
#: What JSON or YAML holds.
Json: TypeAlias = dict[str, Any]


class Part(NamedTuple):
    """A block's columns in a network's inputs, one unit's shape, and its pretrained model."""

    start: int
    stop: int
    shape: tuple[int, ...]
    model: str | None = None


def is_csr(x: object) -> TypeGuard[sparse.csr_array]:
    """``sparse.issparse`` for a ``Matrix``, in a form that narrows its type."""
    return bool(sparse.issparse(x))


def dense(x: Matrix) -> np.ndarray:
    return x.toarray() if is_csr(x) else x
