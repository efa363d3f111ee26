"""A memory as a folder of bounded files, which several processes write and read between them.

Each part is an ordinary memory file. They lie in a subfolder of their own, and the file `index`
names them. A save counts once its index has replaced the old one, which is one atomic step.
"""

import json
import re
import shutil
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor

from torch_tln.storage import files
from torch_tln.storage.contents import Contents, Rows, picked
from torch_tln.storage.header import Header, checked_header, text_tensor
from torch_tln.storage.labels import Label

INDEX = "index.safetensors"
#: The rows in one part take at most about this many bytes.
PART = 1 << 26
#: Each part's path within the folder, and its number of rows.
Listing = list[tuple[str, int]]


def write(folder: Path, save: str, rank: int, header: Header, contents: Contents) -> Listing:
    """Write one rank's parts. `save` is 32 hexadecimal digits that all ranks share."""
    if folder.is_file():
        raise FileExistsError(f"A sharded memory is saved as a folder, but {folder} is a file.")
    if not folder.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {folder}: create {folder.parent} first.")
    (folder / save).mkdir(parents=True, exist_ok=True)
    step, listing = (
        max(1, PART // max(1, contents.keys[:1].nbytes + contents.values[:1].nbytes)),
        [],
    )
    for number, start in enumerate(range(0, len(contents), step)):
        part, name = slice(start, start + step), f"{save}/{rank}-{number}.safetensors"
        ids, values = (
            contents.ids[part],
            None if header.value_shape is None else contents.values[part],
        )
        rows = Rows(
            contents.keys[part], values, contents.labels_of(ids) if contents.labels else None
        )
        files.write(folder / name, as_state(header, ids, rows))
        listing.append((name, len(ids)))
    return listing


def commit(folder: Path, save: str, header: Header, nothing: Rows, listing: Listing) -> None:
    """Make the parts the folder's memory, and delete those of earlier and of broken saves."""
    for name, _ in listing:
        if not (folder / name).is_file():
            raise FileNotFoundError(
                f"{folder / name} is hidden from rank 0. Save to a shared file system."
            )
    state = as_state(header, nothing.keys.new_zeros(0, dtype=torch.long), nothing)
    files.write(folder / INDEX, state | {"parts": text_tensor(json.dumps(listing))})
    for other in folder.iterdir():
        if other.name != save and re.fullmatch("[0-9a-f]{32}", other.name) and _only_parts(other):
            shutil.rmtree(other, ignore_errors=True)


def read(path: Path, rank: int = 0, size: int = 1) -> tuple[dict[str, Tensor], list[int]]:
    """One rank's even share of a folder or a single file as a state, and every rank's count."""
    if path.is_dir() and not (path / INDEX).is_file():
        raise FileNotFoundError(f"The folder {path} has no {INDEX}, so no save to it has finished.")
    index = files.read(path / INDEX if path.is_dir() else path)
    if not path.is_dir() and "parts" in index:
        raise ValueError(f"{path} is only the index of a sharded memory. Load its folder.")
    if not path.is_dir() and size == 1:
        return index, [len(index.get("ids", ()))]
    header = checked_header(index)
    listing = (
        json.loads(bytes(index["parts"].tolist())) if path.is_dir() else [("", len(index["ids"]))]
    )
    total = sum(count for _, count in listing)
    ends = [total * number // size for number in range(size + 1)]
    shares, wanted = (
        [(index["ids"][:0], picked(_rows(index, header), []))],
        slice(*ends[rank : rank + 2]),
    )
    for name, rows in _overlaps(listing, wanted):
        part = files.read(path / name) if name else index
        shares.append((part["ids"][rows], picked(_rows(part, checked_header(part)), rows)))
    return _interleaved(header, shares), [b - a for a, b in pairwise(ends)]


def as_state(header: Header, ids: Tensor, rows: Rows) -> dict[str, Tensor]:
    state = {"header": replace(header, labels=rows.labels).tensor(), "ids": ids, "keys": rows.keys}
    return state if rows.values is None else state | {"values": rows.values}


def _rows(state: dict[str, Tensor], header: Header) -> Rows:
    return Rows(state["keys"], state.get("values"), header.labels)


def _overlaps(listing: Listing, wanted: slice) -> Iterator[tuple[str, list[int]]]:
    """The parts that hold some of the `wanted` rows, counted through all parts, and which."""
    start = 0
    for name, count in listing:
        if rows := range(max(0, wanted.start - start), min(count, wanted.stop - start)):
            yield name, list(rows)
        start += count


def _interleaved(header: Header, shares: list[tuple[Tensor, Rows]]) -> dict[str, Tensor]:
    """The rows of several parts in the order of their ids. A part is let go once it is placed."""
    ids = torch.cat([ids for ids, _ in shares]).sort().values
    columns = [c if c is None else c.new_empty(len(ids), c.shape[1]) for c in shares[0][1][:2]]
    labels: dict[int, Label] = {}
    while shares:
        some, rows = shares.pop()
        labels.update(zip(some.tolist(), rows.labels or (), strict=False))
        for column, part in zip(columns, (rows.keys, rows.values), strict=True):
            if column is not None and part is not None:
                column[torch.searchsorted(ids, some)] = part
    keys, values = columns
    assert keys is not None
    return as_state(
        header, ids, Rows(keys, values, [labels[id_] for id_ in ids.tolist()] if labels else None)
    )


def _only_parts(folder: Path) -> bool:
    """Whether a save made this folder, so that nothing of the caller's is ever deleted."""
    pattern = r"\d+-\d+\.safetensors|\..*tmp.*"
    return folder.is_dir() and all(re.fullmatch(pattern, entry.name) for entry in folder.iterdir())
