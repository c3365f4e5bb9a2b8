"""Names for the types that libraries leave unannotated."""

from collections.abc import Hashable
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from scipy import sparse

#: ``(n, columns)``, dense or CSR.
Matrix: TypeAlias = np.ndarray | sparse.csr_array
#: A column's name. pandas allows any hashable value.
Column: TypeAlias = Hashable
#: What JSON or YAML holds.
Json: TypeAlias = dict[str, Any]


def is_csr(x: object) -> TypeGuard[sparse.csr_array]:
    """``sparse.issparse`` for a ``Matrix``, in a form that narrows its type."""
    return bool(sparse.issparse(x))
