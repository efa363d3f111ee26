"""A memory as the entries of a state dict, and back."""

import json
import math
import multiprocessing.context
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tln._utils.module import saved_buffers
from torch_tln._utils.tracing import unwrap
from torch_tln._utils.validation import as_shape, one_of, positive_int
from torch_tln.dynamics import Chain
from torch_tln.memory.labels import Label, as_labels
from torch_tln.memory.layout import DTYPES
from torch_tln.memory.state import MemoryState, copied_table
from torch_tln.memory.table import Rows

#: Raise this when the state dict changes, and migrate the older versions in `Header.read`.
VERSION = 3
#: A memory's own entries in a state dict. The last is there only with a `value_shape`.
ENTRIES = ("header", "ids", "keys", "values")
#: The prefix of the encoder's entries.
ENCODER = "encoder."


class MissingEntries(Exception):
    """A state dict lacks the entries in `args`."""


@dataclass(frozen=True)
class Header:
    """Kept as JSON in a byte tensor, which survives any cast of the floating-point entries.

    Version 2 adds the `metric`, the `labels` in the order of the ids, and the cone encoder.
    Version 3 adds `duplicates`.
    """

    shape: tuple[int, ...]
    value_shape: tuple[int, ...] | None
    encoder: str
    capacity: int | None
    epsilon: float
    delta: float
    c: float
    next_id: int
    metric: str = "l2"
    labels: list[Label] | None = None
    duplicates: str = "merge"

    @property
    def version(self) -> int:
        """The oldest version that can hold this memory, so that older releases can read it."""
        if self.duplicates != "merge":
            return 3
        return 2 if self.labels or self.metric != "l2" or self.encoder == "cone" else 1

    def settings(self) -> dict[str, Any]:
        """Keywords for either memory's constructor. A subclass need not know unused ones."""
        optional = {"metric": (self.metric, "l2"), "duplicates": (self.duplicates, "merge")}
        used = {name: value for name, (value, default) in optional.items() if value != default}
        return {"value_shape": self.value_shape, "capacity": self.capacity, **used}

    def tensor(self) -> Tensor:
        entries = {"version": self.version, **vars(self)}
        if self.version < 3:
            del entries["duplicates"]
        if self.version == 1:
            del entries["metric"], entries["labels"]
        return text_tensor(json.dumps(entries))

    @staticmethod
    def read(tensor: Tensor) -> "Header":
        try:
            entries = json.loads(bytes(tensor.to(torch.uint8).tolist()))
            version = positive_int("version", entries.pop("version"))
            if version <= VERSION:
                entries["shape"] = as_shape("shape", entries["shape"])
                if entries["value_shape"] is not None:
                    entries["value_shape"] = as_shape("value_shape", entries["value_shape"])
                return Header(**entries)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The memory's header is damaged ({error!r}).") from error
        raise ValueError(newer_format(version))


def text_tensor(text: str) -> Tensor:
    return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())


def newer_format(version: int) -> str:
    return (
        f"This memory has format version {version}, which is newer than version {VERSION} that "
        "this release reads. Upgrade torch-tln."
    )


def checked_header(state: dict[str, Tensor]) -> Header:
    """The header of a state dict whose other entries agree with it."""
    if "header" not in state:
        raise ValueError("The memory's header is missing; load the whole state dict.")
    header = Header.read(state["header"])
    ids = state.get("ids")
    if ids is None or ids.dtype != torch.long or ids.ndim != 1:
        raise ValueError("The memory's ids are missing, or no longer 64-bit integers.")
    if (
        len(ids)
        and not ids.is_meta
        and not (ids[0] >= 0 and (ids.diff() > 0).all() and ids[-1] < header.next_id)
    ):
        raise ValueError("The memory's ids are damaged: they must rise, and stay below next_id.")
    if header.labels is not None and as_labels(header.labels, len(ids)) != header.labels:
        raise ValueError("The memory's labels are damaged: they must be a list.")
    for name, shape in ("keys", header.shape), ("values", header.value_shape):
        if shape is not None:
            wanted = len(ids), math.prod(shape)
            if name not in state or state[name].shape != wanted:
                raise ValueError(f"The memory's {name} are missing, or not of shape {wanted}.")
    return header


def header_of(state: MemoryState, capacity: int | None) -> Header:
    layout, table = state.layout, state.table
    return Header(
        *(layout.shape, layout.value_shape, state.encoder_name, capacity),
        **vars(state.network.chain),
        next_id=table.next_id,
        metric=layout.metric.name,
        duplicates=state.duplicates,
    )


def as_entries(header: Header, ids: Tensor, rows: Rows) -> dict[str, Tensor]:
    """The header lies beside the rows, since loaders take a state's device from its first entry."""
    text = replace(header, labels=rows.labels).tensor()
    entries = {
        "header": text if ids.is_meta else text.to(ids.device),
        "ids": ids,
        "keys": rows.keys,
    }
    return entries if rows.values is None else entries | {"values": rows.values}


def as_rows(entries: dict[str, Tensor], header: Header) -> Rows:
    values = None if header.value_shape is None else entries["values"]
    return Rows(entries["keys"], values, header.labels)


def own_entries(state: MemoryState, capacity: int | None) -> dict[str, Tensor]:
    """All but the encoder's. The rows may be the live ones, which a later change overwrites."""
    table = state.table
    return as_entries(header_of(state, capacity), table.without_holes(table.ids), table.get())


def keep_alive(entries: dict[str, Tensor]) -> dict[str, Tensor]:
    """A process that is being started maps a pickle's tensors, so they must outlive the pickle."""
    if (starting := multiprocessing.context.get_spawning_popen()) is not None:
        weakref.finalize(starting, entries.clear)
    return entries


def own_names(state: MemoryState) -> tuple[str, ...]:
    return ENTRIES[: 3 if state.layout.value_shape is None else 4]


def encoder_names(state: MemoryState) -> list[str]:
    """The encoder's entries that belong to the keys, as opposed to its parameters."""
    return [ENCODER + name for name in saved_buffers(state.encoder)]


def restore(
    state: MemoryState, entries: dict[str, Tensor], capacity: int | None, assign: bool
) -> None:
    """Replace everything in the state. With `assign`, it takes the entries' device and dtype."""
    with state.transaction():
        entries = {
            k: unwrap(v).detach() if isinstance(v, Tensor) else v for k, v in entries.items()
        }
        if "header" in entries:
            _require_fit(state, Header.read(entries["header"]))
        if any(name not in entries for name in own_names(state)):
            _require(entries, [*own_names(state), *encoder_names(state)])
        header = restore_table(state, entries, capacity, assign)
        state.network.chain = Chain(header.epsilon, header.delta, header.c)
        if state.layout.device.type != "meta":
            inner = {
                k.removeprefix(ENCODER): v for k, v in entries.items() if k.startswith(ENCODER)
            }
            state.encoder.restore(inner)
        _require(entries, encoder_names(state))


def restore_table(
    state: MemoryState, entries: dict[str, Tensor], capacity: int | None, assign: bool
) -> Header:
    """The part of `restore` that does not concern the encoder. Call it in a transaction."""
    header, keys = checked_header(entries), entries["keys"]
    if capacity is not None and len(keys) > capacity:
        raise ValueError(
            f"It holds {len(keys)} patterns, more than capacity={capacity}. "
            "Build the memory with a larger capacity."
        )
    like = keys if assign else state.table.keys
    one_of("A memory's dtype", like.dtype, DTYPES)
    layout = state.layout._replace(device=like.device, dtype=like.dtype)
    state.replace(copied_table(entries["ids"], as_rows(entries, header), header.next_id, layout))
    return header


def _require(entries: dict[str, Tensor], names: Iterable[str]) -> None:
    if missing := [name for name in names if name not in entries]:
        raise MissingEntries(*missing)


def _require_fit(state: MemoryState, header: Header) -> None:
    layout = state.layout
    mine = layout.shape, layout.value_shape, state.encoder_name, layout.metric.name
    theirs = header.shape, header.value_shape, header.encoder, header.metric
    if mine != theirs:
        raise ValueError(
            f"It has (shape, value_shape, encoder, metric) = {theirs}, and this memory has {mine}. "
            "Build the memory with the same arguments."
        )
    if header.duplicates == "keep" != state.duplicates:
        raise ValueError('It may hold equal keys. Build the memory with duplicates="keep".')
