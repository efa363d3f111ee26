"""The packaged MNIST digits (see CREDIT.md), and a reader for MNIST's own files."""

from __future__ import annotations

import gzip
import math
import os
import zlib
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Digits(NamedTuple):
    """Images with their classes.

    Attributes:
        images: Grey images [N, 28, 28], with pixels from 0 to 1.
        labels: Their classes [N], from 0 to 9.
    """

    images: Tensor
    labels: Tensor


def digits(folder: str | os.PathLike[str] | None = None) -> Digits:
    """Load 1,000 packaged MNIST digits, or all the images in a folder of MNIST's own files.

    Args:
        folder: A folder with the IDX files of MNIST or Fashion-MNIST. They may be gzipped, and may
            lie up to three folders deeper, as in torchvision's `data/MNIST/raw`.

    Returns:
        The `Digits`. If a folder has both, the training images come before the test images.

    Raises:
        FileNotFoundError: If the folder has no images, or no labels for them.
        ValueError: If a file is damaged, or the folder holds several data sets.

    Example:
        >>> from torch_tln.data import digits
        >>> digits().images.shape
        torch.Size([1000, 28, 28])
    """
    if folder is None:
        with (
            (resources.files(__package__) / "digits.npz").open("rb") as file,
            np.load(file) as data,
        ):
            images, labels = data["images"], data["labels"]
    else:
        images, labels = _read_folder(Path(folder).expanduser())
    return Digits(torch.tensor(images) / 255, torch.tensor(labels).long())


def _read_folder(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    parts = []
    for split in ("train", "t10k"):
        images, labels = _find(folder, f"{split}-images"), _find(folder, f"{split}-labels")
        if images is None:
            continue
        if labels is None:
            raise FileNotFoundError(f"{images} has no {split}-labels-idx1-ubyte beside it. Add it.")
        parts.append((_read_idx(images, 3), _read_idx(labels, 1)))
        if len(parts[-1][0]) != len(parts[-1][1]):
            raise ValueError(f"{images} and {labels} differ in length. Download both again.")
    if not parts:
        raise FileNotFoundError(
            f"{folder} holds no MNIST files. Give the folder with train-images-idx3-ubyte or "
            "t10k-images-idx3-ubyte and their labels, gzipped or not."
        )
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def _find(folder: Path, stem: str) -> Path | None:
    """The file in the shallowest folder that has one."""
    for depth in range(4):
        found = sorted(p for p in folder.glob("*/" * depth + f"{stem}?idx?-ubyte*") if p.is_file())
        if len({path.parent for path in found}) > 1:
            raise ValueError(
                f"{folder} holds several data sets. Give one, such as {found[0].parent}."
            )
        if found:
            return found[0]
    return None


def _read_idx(path: Path, ndim: int) -> np.ndarray:
    raw, start = path.read_bytes(), 4 + 4 * ndim
    try:
        if (
            raw[:2] == b"\x1f\x8b"
        ):  # The content decides, as browsers unzip a file and keep its name.
            raw = gzip.decompress(raw)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}). Download it again.") from error
    shape = [int.from_bytes(raw[at : at + 4], "big") for at in range(4, start, 4)]
    if raw[:4] != bytes([0, 0, 8, ndim]) or len(raw) != start + math.prod(shape):
        raise ValueError(f"{path} is truncated, or is not an IDX file of bytes. Download it again.")
    return np.frombuffer(raw, np.uint8, offset=start).reshape(shape)
