"""Memories on disk: a safetensors file that is written atomically, or a folder of such parts.

The parts of one save lie in a subfolder of their own, and the file `INDEX` names them. A save
counts once its index has replaced the old one, which is one atomic step.
"""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import safetensors
import torch
from safetensors.torch import load, save_file
from torch import Tensor

from torch_tln.memory.labels import Label
from torch_tln.memory.state_dict import (
    VERSION,
    Header,
    as_entries,
    as_rows,
    checked_header,
    newer_format,
    text_tensor,
)
from torch_tln.memory.table import LocalTable, Rows

FORMAT = "torch-tln"
INDEX = "index.safetensors"
#: The rows in one part take at most about this many bytes.
PART = 1 << 26
#: Each part's path within the folder, and its number of rows.
Listing = list[tuple[str, int]]


def write(path: str | os.PathLike[str], entries: dict[str, Tensor]) -> None:
    """Write beside the target and rename, so that a failure leaves the old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    tensors = {name: tensor.cpu().contiguous() for name, tensor in entries.items()}
    version = Header.read(tensors["header"]).version
    metadata = {"format": FORMAT, "version": str(version), "sha256": _checksum(tensors)}
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.touch()
        mode = (target if target.is_file() else draft).stat().st_mode
        save_file(tensors, draft, metadata)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        with suppress(OSError):  # Many network and FAT file systems have no permissions to set.
            draft.chmod(mode)
        os.replace(draft, target)
    except safetensors.SafetensorError as error:
        raise OSError(
            f"Cannot save to {path}: {error}. Free some space, or save elsewhere."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(target.parent)


def read(path: str | os.PathLike[str]) -> dict[str, Tensor]:
    """The checked entries of a file. They may be mapped to it, so copy whatever is to be kept."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source} to load a memory from.")
    try:
        metadata, entries = _open(source)
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"{source} is truncated, or is not a safetensors file ({error}). Copy it again; if "
            "torch.save wrote it, use torch.load and load_state_dict."
        ) from error
    if _checksum(entries) != metadata.get("sha256"):
        raise ValueError(f"{source} is damaged: its checksum does not match. Copy it again.")
    return entries


def write_parts(folder: Path, save: str, rank: int, header: Header, table: LocalTable) -> Listing:
    """Write one rank's parts. `save` is 32 hexadecimal digits that all ranks share."""
    if folder.is_file():
        raise FileExistsError(f"A sharded memory is saved as a folder, but {folder} is a file.")
    if not folder.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {folder}: create {folder.parent} first.")
    (folder / save).mkdir(parents=True, exist_ok=True)
    _sync_folder(folder)
    step, listing = max(1, PART // max(1, table.keys[:1].nbytes + table.values[:1].nbytes)), []
    for number, rows in enumerate(table.all_rows().split(step) if len(table) else ()):
        name = f"{save}/{rank}-{number}.safetensors"
        write(folder / name, as_entries(header, table.ids_of(rows), table.get(rows)))
        listing.append((name, len(rows)))
    return listing


def commit_parts(folder: Path, save: str, header: Header, no_rows: Rows, listing: Listing) -> None:
    """Make the parts the folder's memory, and delete those of earlier and of broken saves."""
    for name, _ in listing:
        if not (folder / name).is_file():
            raise FileNotFoundError(
                f"{folder / name} is hidden from rank 0. Save to a shared file system."
            )
    entries = as_entries(header, no_rows.keys.new_zeros(0, dtype=torch.long), no_rows)
    write(folder / INDEX, entries | {"parts": text_tensor(json.dumps(listing))})
    for other in folder.iterdir():
        if other.name != save and re.fullmatch("[0-9a-f]{32}", other.name) and _only_parts(other):
            shutil.rmtree(other, ignore_errors=True)


def read_share(path: Path, rank: int = 0, size: int = 1) -> tuple[dict[str, Tensor], list[int]]:
    """One rank's even share of a folder or a single file, and every rank's number of rows."""
    if path.is_dir() and not (path / INDEX).is_file():
        raise FileNotFoundError(f"The folder {path} has no {INDEX}, so no save to it has finished.")
    index = read(path / INDEX if path.is_dir() else path)
    if not path.is_dir() and "parts" in index:
        raise ValueError(f"{path} is only the index of a sharded memory. Load its folder.")
    if not path.is_dir() and size == 1:
        return index, [len(index.get("ids", ()))]
    header, listing = checked_header(index), [("", len(index["ids"]))]
    if path.is_dir():
        listing = json.loads(bytes(index["parts"].tolist()))
    total = sum(count for _, count in listing)
    ends = [total * number // size for number in range(size + 1)]
    shares = [(index["ids"][:0], as_rows(index, header).select([]))]
    for name, rows in _overlaps(listing, slice(*ends[rank : rank + 2])):
        part = read(path / name) if name else index
        shares.append((part["ids"][rows], as_rows(part, checked_header(part)).select(rows)))
    return _interleave(header, shares), [b - a for a, b in pairwise(ends)]


def _open(source: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    try:
        str(source).encode()
    except UnicodeEncodeError:  # safetensors opens only paths that are UTF-8.
        data = source.read_bytes()
        entries, length = load(data), int.from_bytes(data[:8], "little")
        return _checked(source, json.loads(data[8 : 8 + length]).get("__metadata__")), entries
    with safetensors.safe_open(source, "pt") as file:
        metadata = _checked(source, file.metadata())
        return metadata, {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118


def _checked(source: Path, metadata: dict[str, str] | None) -> dict[str, str]:
    metadata = metadata or {}
    if metadata.get("format") != FORMAT or not metadata.get("version", "").isdecimal():
        raise ValueError(
            f"{source} is not a torch-tln memory: AssociativeMemory.save did not write it. "
            "If it holds a model's state dict, use that model's load_state_dict."
        )
    if int(metadata["version"]) > VERSION:
        raise ValueError(f"{source}: {newer_format(int(metadata['version']))}")
    return metadata


def _checksum(entries: dict[str, Tensor]) -> str:
    """SHA-256 of the tensors' bytes, in the order of their names."""
    digest = hashlib.sha256()
    for name in sorted(entries):
        if entries[name].numel():
            digest.update(entries[name].reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _sync_folder(folder: Path) -> None:
    """Make the folder's list of files survive a power cut, where the system offers that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _overlaps(listing: Listing, wanted: slice) -> Iterator[tuple[str, list[int]]]:
    """The parts that hold some of the `wanted` rows, counted through all parts, and which."""
    start = 0
    for name, count in listing:
        if rows := range(max(0, wanted.start - start), min(count, wanted.stop - start)):
            yield name, list(rows)
        start += count


def _interleave(header: Header, shares: list[tuple[Tensor, Rows]]) -> dict[str, Tensor]:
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
    return as_entries(
        header, ids, Rows(keys, values, [labels[id_] for id_ in ids.tolist()] if labels else None)
    )


def _only_parts(folder: Path) -> bool:
    """Whether a save made this folder, so that nothing of the caller's is ever deleted."""
    pattern = r"\d+-\d+\.safetensors|\..*tmp.*"
    return folder.is_dir() and all(re.fullmatch(pattern, entry.name) for entry in folder.iterdir())
