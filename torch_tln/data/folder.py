"""A reader for folders of PNG and JPEG pictures, as phones and scanners save them."""

import hashlib
import os
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from PIL.Image import Image

#: Where systems keep thumbnails and deleted files. Names that start with a dot are hidden as well.
HIDDEN = {"__MACOSX", "@eaDir", "$RECYCLE.BIN", "Thumbs.db", "desktop.ini"}

#: What Pillow raises for a file that is cut short or corrupt.
DAMAGE = (OSError, SyntaxError, ValueError, EOFError, struct.error)

#: The markers that start a JPEG's frame, and those among them whose coding can be scaled down.
FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
SCALABLE = {0xC0, 0xC1, 0xC2, 0xC9, 0xCA}


class Pictures(NamedTuple):
    """`images` [N, 3, size, size] of bytes, their `paths`, and why other files were `skipped`."""

    images: Tensor
    paths: list[Path]
    skipped: dict[Path, str]


def visible_files(folder: str | os.PathLike[str]) -> list[Path]:
    """The files in `folder` and below it that are not hidden, in the same order in any locale."""
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise ValueError(f"{root} is not a folder. Give the folder that holds the pictures.")
    files: list[Path] = []
    visited: set[Path] = set()
    for parent, folders, names in os.walk(root, followlinks=True):
        visited.add(Path(parent).resolve())
        # A link may lead back up the tree.
        folders[:] = [f for f in _visible(folders) if Path(parent, f).resolve() not in visited]
        files.extend(Path(parent, name) for name in _visible(names))
    return files


def read_pictures(paths: Iterable[Path], size: int, limit: int | None = None) -> Pictures:
    """The first `limit` different pictures among `paths`, each as `read_picture` gives it."""
    images: list[np.ndarray] = []
    sources: dict[bytes, Path] = {}
    skipped: dict[Path, str] = {}
    for path in paths:
        if len(images) == limit:
            break
        try:
            image = read_picture(path, size)
        except ValueError as error:
            skipped[path] = str(error)
            continue
        first = sources.setdefault(hashlib.sha256(image.tobytes()).digest(), path)
        if first == path:
            images.append(image)
        else:
            skipped[path] = f"the same picture as {first.name}"
    stack = torch.from_numpy(np.array(images, np.uint8).reshape(-1, size, size, 3))
    return Pictures(stack.movedim(-1, 1).contiguous(), list(sources.values()), skipped)


def read_picture(path: Path, size: int) -> np.ndarray:
    """The central square [size, size, 3] of a picture as bytes: upright, in RGB, and on white.

    The file's content decides its format, whatever its suffix. A `ValueError` says why it is unfit.
    """
    from PIL import ExifTags, Image, ImageOps

    try:
        image = _decoded(path, size)
    except (*DAMAGE, Image.DecompressionBombError) as error:
        raise ValueError(f"unreadable ({error})") from error
    if image is None:
        raise ValueError("not a PNG or JPEG")
    square = ImageOps.fit(_on_white(image), (size, size), Image.Resampling.LANCZOS)
    # Only the orientation is carried over, so that damage to other metadata does no harm.
    square.info.clear()
    with suppress(*DAMAGE):
        tag = ExifTags.Base.Orientation
        square.getexif()[tag] = image.getexif().get(tag, 1)
    return np.asarray(ImageOps.exif_transpose(square))


def printable(text: object, encoding: str | None = None) -> str:
    """`text` with escapes for what `encoding` lacks. File names are read as UTF-8 in any locale."""
    spelt = str(text).encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return spelt.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


def _visible(names: list[str]) -> list[str]:
    shown = (name for name in names if not name.startswith(".") and name not in HIDDEN)
    return sorted(shown, key=os.fsencode)


def _decoded(path: Path, size: int) -> "Image | None":
    """The pixels of a PNG or JPEG, in enough detail for a side of `size`; None for other files."""
    from PIL import Image, JpegImagePlugin

    if not path.is_file():  # Opening a pipe would wait for ever.
        return None
    with path.open("rb") as file:
        signature = file.read(4)
        is_jpeg = signature.startswith(b"\xff\xd8")
        scalable = is_jpeg and _frame_marker(file) in SCALABLE
        file.seek(0)
        image: Image.Image
        if scalable:
            # Image.open refuses a phone's largest photos, which are cheap to decode in miniature.
            image = JpegImagePlugin.JpegImageFile(file)
            image.draft(None, (2 * size, 2 * size))
        elif is_jpeg or signature == b"\x89PNG":
            image = Image.open(file, formats=["JPEG", "PNG"])
        else:
            return None
        image.load()
        return image


def _frame_marker(file: BinaryIO) -> int | None:
    """The marker that says how a JPEG is coded. Pillow does not tell a lossless one apart."""
    file.seek(2)
    previous = b""
    while byte := file.read(1):
        # Padding, and the markers from 0xD0 to 0xD9, are followed by no segment.
        if previous == b"\xff" and 0xC0 <= byte[0] < 0xFF and not 0xD0 <= byte[0] <= 0xD9:
            if byte[0] in FRAMES:
                return byte[0]
            file.seek(max(0, int.from_bytes(file.read(2), "big") - 2), os.SEEK_CUR)
        previous = byte
    return None


def _on_white(image: "Image") -> "Image":
    """An image of any mode in 8-bit RGB, with white behind what is transparent."""
    from PIL import Image

    if image.mode.startswith("I"):  # Pillow's own conversion clips 16-bit grey at 255.
        levels = np.asarray(image)
        grey = (levels >> 8).astype(np.uint8)
        grey[levels == image.info.get("transparency", -1)] = 255
        image = Image.fromarray(grey)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")
