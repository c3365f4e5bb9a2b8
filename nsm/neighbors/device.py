"""Which GPU a GPU build of FAISS searches on."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_gpu: ContextVar[int | None] = ContextVar("gpu", default=0)


def chosen_gpu() -> int | None:
    return _gpu.get()


@contextmanager
def searching_on(kind: str, index: int | None) -> Iterator[None]:
    """Inside the block, search on this torch device: a CUDA GPU, or else the CPU."""
    token = _gpu.set((index or 0) if kind == "cuda" else None)
    try:
        yield
    finally:
        _gpu.reset(token)
