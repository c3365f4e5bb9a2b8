"""A column of image files: their pixels, or a pretrained encoder's embeddings."""

import hashlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image, ImageOps

from nsm.data.blocks.base import VectorBlock
from nsm.data.blocks.pretrained import cached, check_unchanged, fingerprint, loading
from nsm.data.roles import Roles
from nsm.data.row_numbers import rows_named
from nsm.data.table import Table
from nsm.data.values import is_text
from nsm.errors import NsmError, NsmWarning, counted, listing
from nsm.progress import progress
from nsm.types import Column, Json, Matrix

_MAX_SIDE = 32
_IMAGES_PER_BATCH = 16


@dataclass(frozen=True, kw_only=True)
class Images(VectorBlock):
    """Pixels from 0 to 1 as (channels, height, width), or the pooled output of a model."""

    kind = "images"
    model_name: str | None
    fingerprint: str = ""

    @classmethod
    def fit_all(cls, table: Table, roles: Roles, rows: np.ndarray) -> Iterator[tuple[Self, Matrix]]:
        for name in roles.images:
            paths, sizes = _readable(table, name, rows)
            block = cls(column=name, shape=[], model_name=roles.image_model, remarks=[])
            if roles.image_model is not None:
                values, weights = _embed(paths, roles.image_model)
                yield replace(block, shape=[values.shape[1]], fingerprint=weights), values
                continue
            channels, height, width = sizes.max(axis=0)[0], *np.median(sizes, axis=0)[1:]
            shrink = max(1.0, max(height, width) / _MAX_SIDE)
            shape = [int(channels), max(1, round(height / shrink)), max(1, round(width / shrink))]
            if shrink > 2:
                warnings.warn(
                    f"The images of '{name}' were shrunk to {shape[2]} by {shape[1]} pixels, so "
                    "finer detail is not adjusted for. Name a pretrained encoder with "
                    "--image-model (image_model=), such as facebook/dinov2-small.",
                    NsmWarning,
                    stacklevel=2,
                )
            yield replace(block, shape=shape), _pixels(paths, shape)

    @property
    def model(self) -> str | None:
        return self.model_name

    @property
    def is_unscaled(self) -> bool:
        return self.model is None

    @property
    def description(self) -> str:
        means = f"the pretrained encoder {self.model}"
        if self.model is None:
            means = f"their pixels, at {self.shape[2]} by {self.shape[1]}"
        return f"The images '{self.label}' were represented by {means}."

    def values(self, table: Table, rows: np.ndarray) -> Matrix:
        paths = _readable(table, self.column, rows)[0]
        if self.model is None:
            return _pixels(paths, self.shape)
        values, weights = _embed(paths, self.model)
        check_unchanged(weights, self.fingerprint, self.model)
        return values

    def add_to(self, roles: Json) -> None:
        roles["images"] += self.columns
        roles["image_model"] = self.model


def _open(path: Path) -> Image.Image:
    """Upright, and in mode RGB, or F with values from 0 to 255."""
    with Image.open(path) as stored:
        image = ImageOps.exif_transpose(stored)
    if image.mode.startswith("I"):  # 16 bits, which a conversion would clip to 8
        return Image.fromarray(np.asarray(image, np.float32) / 257)
    return image.convert("F" if image.mode in ("1", "L", "LA", "F") else "RGB")


def _readable(
    table: Table, column: Column, rows: np.ndarray
) -> tuple[list[Path | None], np.ndarray]:
    """Each row's file, or None; and the (channels, height, width) of those that can be read."""
    cells = table.column(column, "images").iloc[rows]
    if not is_text(cells):
        raise NsmError(f"Column '{column}' (images) must hold the paths of files.")
    paths: list[Path | None] = []
    sizes = []
    with progress("Reading images", len(cells)) as advance:
        for cell in cells:
            try:
                path = table.folder / Path(str(cell).strip()).expanduser()
                image = _open(path if path.exists() else (path := Path(str(cell).strip())))
            except (OSError, ValueError, SyntaxError, RuntimeError, Image.DecompressionBombError):
                paths.append(None)
            else:
                paths.append(path)
                sizes.append((len(image.getbands()), image.height, image.width))
            advance(1)
    bad = np.array([path is None for path in paths])
    problem = (
        f"Column '{column}' has {counted(bad.sum(), 'image')} that cannot be read "
        f"({rows_named(bad)}: {listing(cells[bad].astype(str).str.slice(-80), 3)})."
    )
    if bad.mean() > 0.5:
        raise NsmError(f"{problem} Give paths from the table's folder or the working folder.")
    if bad.any():
        advice = "They were given zeros, so nothing in them is adjusted for. Mend or drop them."
        warnings.warn(f"{problem} {advice}", NsmWarning, stacklevel=2)
    return paths, np.array(sizes)


def _pixels(paths: list[Path | None], shape: list[int]) -> np.ndarray:
    values = np.zeros((len(paths), *shape))
    with progress("Resizing images", len(paths)) as advance:
        for row, path in enumerate(paths):
            if path is not None:
                image = _open(path).resize((shape[2], shape[1]), Image.Resampling.BOX)
                image = image.convert("F") if shape[0] == 1 else image
                values[row] = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1) / 255
            advance(1)
    return values.reshape(len(paths), -1)


def _embed(paths: list[Path | None], name: str) -> tuple[np.ndarray, str]:
    """(n, width), and the model's fingerprint."""
    import torch

    def outputs(images: list[Image.Image]) -> np.ndarray:
        inputs = processor(images=[image.convert("RGB") for image in images], return_tensors="pt")
        with torch.no_grad():
            found = getattr(model, "vision_model", model)(inputs["pixel_values"].to(model.dtype))
        # A transformer's pooling layer may be untrained, so its first token stands for the image.
        hidden = found.last_hidden_state
        return (hidden[:, 0] if hidden.ndim == 3 else hidden.mean((2, 3))).float().numpy()

    with loading("transformers", name, "image_model") as library, torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)  # for layers that the checkpoint lacks
        processor = library.AutoImageProcessor.from_pretrained(name)
        model = library.AutoModel.from_pretrained(name).eval()
        outputs([Image.new("RGB", (_MAX_SIDE, _MAX_SIDE))])
    files = [(hashlib.sha256(path.read_bytes()).digest(), path) if path else None for path in paths]
    distinct = sorted(dict(filter(None, files)).items())

    def embed(positions: list[int]) -> np.ndarray:
        starts = range(0, len(positions), _IMAGES_PER_BATCH)
        batches = (positions[start : start + _IMAGES_PER_BATCH] for start in starts)
        return np.vstack([outputs([_open(distinct[i][1]) for i in batch]) for batch in batches])

    weights, digests = fingerprint(model, "images"), [digest for digest, _ in distinct]
    vectors = dict(zip(digests, cached(weights, digests, embed, "Embedding images"), strict=True))
    blank = np.zeros_like(vectors[digests[0]])
    return np.array([vectors[file[0]] if file else blank for file in files], np.float64), weights
