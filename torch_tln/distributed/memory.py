"""One memory across a process group."""

from __future__ import annotations

import copy
import os
import uuid
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_tln._utils import validation
from torch_tln._utils.module import Conversion, destination
from torch_tln._utils.numerics import chunks
from torch_tln._utils.tracing import refuse_tracing, uncompiled
from torch_tln.certify import Certificate
from torch_tln.distributed.state import ShardedState
from torch_tln.memory import certification, files, state_dict
from torch_tln.memory.base import BaseMemory, Reading
from torch_tln.memory.certification import CertifyOptions
from torch_tln.memory.collectives import Peers
from torch_tln.memory.layout import Device, Layout, Query, Shape
from torch_tln.memory.state_dict import Header
from torch_tln.memory.table import Rows, Update


class ShardedMemory(BaseMemory):
    """A memory with the nearest encoder, whose rows are spread evenly over a process group.

    It answers as one `AssociativeMemory` would that was given the ranks' input in rank order. All
    its methods are collective, as are `ids` and `labels`: every rank makes each call, from one
    thread, with an empty batch if it has nothing. An error on one rank is raised on all. Each rank
    brings its own options, except that `certify` without cues needs the same ones everywhere.

    Cues get no gradient. The rows are not in the state dict, of which tools keep one rank's copy,
    so use `save` and `load`.

    Args:
        shape, value_shape, metric, capacity, duplicates, device, dtype: As for `AssociativeMemory`.
        group: By default the whole world, which need not be up yet. Without one there is one rank.

    Raises:
        ValueError: If an argument is not valid.

    Example:
        >>> from torch_tln.distributed import ShardedMemory
        >>> memory = ShardedMemory(2)
        >>> _ = memory.store([[0, 0], [3, 4]])
        >>> memory.recall([2.5, 4.5]).index
        tensor(1)
    """

    _state: ShardedState

    def __init__(
        self,
        shape: Shape,
        *,
        value_shape: Shape | None = None,
        metric: str = "l2",
        capacity: int | None = None,
        duplicates: str = "merge",
        group: dist.ProcessGroup | None = None,
        device: Device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        capacity = None if capacity is None else validation.positive_int("capacity", capacity)
        layout = Layout.of(shape, value_shape, metric, device, dtype)
        super().__init__(ShardedState(layout, duplicates, capacity, Peers(group)))

    def __len__(self) -> int:
        """The number M of patterns on all ranks together. This is not collective."""
        return len(self._state.table)

    @property
    def capacity(self) -> int | None:
        """The most patterns that all ranks hold together."""
        return self._state.capacity

    @property
    def local_ids(self) -> Tensor:
        """The ids of the rows that this rank holds. This is not collective."""
        table = self._state.local.table
        return table.without_holes(table.ids).clone()

    @property
    @uncompiled
    def ids(self) -> Tensor:
        """The ids [M] of all ranks' patterns, oldest first."""
        with self._state.read("ids"):
            return self._state.table.all_rows()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the memory as a folder. If any rank fails, an earlier save stays whole.

        Args:
            path: The same folder on all ranks, in a file system that they share.

        Raises:
            ValueError: If the ranks give different paths.
            OSError: If the folder's parent is missing, or a rank cannot write.
        """
        state, peers = self._state, self._state.peers
        with state.read("save"):
            named = peers.all_gather((Path(path).expanduser(), uuid.uuid4().hex))
            (folder, save), header = named[0], self._header()
            if any(other != folder for other, _ in named):
                raise ValueError(f"The ranks gave different paths. Give all of them {folder}.")
            own = files.write_parts(folder, save, peers.rank, header, state.local.table)
            listing = [part for parts in peers.all_gather(own) for part in parts]
            if peers.rank == 0:
                files.commit_parts(folder, save, header, state.layout.no_rows(), listing)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        group: dist.ProcessGroup | None = None,
        device: Device | None = None,
    ) -> Self:
        """Read what any number of ranks saved, or the file of an `AssociativeMemory`.

        Args:
            path: The same folder or file on all ranks.
            group, device: As for the constructor.

        Returns:
            A memory with the saved settings, and an even share of the patterns on each rank.

        Raises:
            FileNotFoundError: If a rank finds nothing at `path`.
            ValueError: If a file is damaged, or the memory has not the nearest encoder.
        """
        peers = Peers(group)
        with peers.collective("load", torch.empty(0, device=device).device):
            entries, counts = files.read_share(Path(path).expanduser(), peers.rank, peers.size)
            header, dtype = state_dict.checked_header(entries), entries["keys"].dtype
            if header.encoder != "nearest":
                raise ValueError(
                    f"{path} has the {header.encoder} encoder, and only the nearest one is "
                    "sharded. Load it as an AssociativeMemory, and store its keys here."
                )
            memory = cls(header.shape, **header.settings(), group=group, device=device, dtype=dtype)
            local = memory._state.local
            with local.transaction():
                state_dict.restore_table(local, entries, None, assign=False)
            totals, label_types = zip(
                *peers.all_gather(((counts, header.next_id), local.table.label_type)), strict=True
            )
        if any(other != totals[0] for other in totals):
            raise ValueError(f"The ranks read different memories at {path}. Give all the same one.")
        memory._state.table.set_totals(
            counts, header.next_id, next(filter(None, label_types), None)
        )
        return memory

    def get_extra_state(self) -> Tensor:
        """Give all that the state dict holds: enough to notice that the rows were not loaded.

        Returns:
            The number of patterns and the next id, as a tensor [2].
        """
        device = "cpu" if self.device.type == "meta" else self.device
        return torch.tensor([len(self), self._state.table.next_id], device=device)

    def set_extra_state(self, state: Tensor) -> None:
        """Check that a state dict belongs to the rows that this memory holds.

        Args:
            state: What `get_extra_state` gave.

        Raises:
            RuntimeError: If it belongs to other rows.
        """
        if state.tolist() != self.get_extra_state().tolist():
            raise RuntimeError(
                f"This state dict goes with a ShardedMemory of {int(state[0])} patterns, but does "
                "not hold them. Call save() beside each checkpoint, and put ShardedMemory.load() "
                "in its place before loading the state dict."
            )

    def extra_repr(self) -> str:
        """The shape, and how many patterns there are in all and on this rank."""
        here = len(self._state.local.table)
        return f"shape={self.shape}, stored={len(self)}, here={here}, dtype={self.dtype}"

    def _header(self) -> Header:
        header = state_dict.header_of(self._state.local, self.capacity)
        return replace(header, next_id=self._state.table.next_id)

    def _read(self, call: str) -> Reading:
        refuse_tracing()
        return Reading(self._state, self._state.read(call))

    def _store(self, prepare: Callable[[], Rows]) -> list[int]:
        with self._state.transaction("store"):
            ids, own = self._state.store(prepare())
            self._warn_of_merging(ids)
        return ids[own]

    def _update(self, prepare: Callable[[], Update]) -> None:
        with self._state.transaction("update"):
            self._state.update(prepare())

    def _forget(self, prepare: Callable[[], tuple[Tensor]]) -> None:
        with self._state.transaction("forget"):
            self._state.forget(*prepare())

    def _certify_stored(
        self, state: ShardedState, query: Query, options: CertifyOptions
    ) -> Certificate:
        """Each rank brings its own keys as cues, and all get every pattern's radius."""
        table, peers = state.local.table, state.peers
        certification.check_options(state, query, options)
        tensors = [p if p is None else p.tolist() for p in (*query[1:], *(options.bounds or ()))]
        given = peers.all_gather((options._replace(bounds=None), tensors))
        if any(other != given[0] for other in given):
            raise ValueError("Without cues the ranks share the work, so give all the same options.")
        rows, everyone, proofs = table.all_rows(), state.table.all_rows(), []
        for part in chunks(len(rows), table.keys.shape[1] * peers.size):
            ids, keys = table.ids_of(rows[part]), table.keys[rows[part]].to(query.cues.dtype)
            places = torch.searchsorted(everyone, ids)
            some = query.with_cues(keys, places)
            proof = certification.certify_stored(state, some, ids, options.for_cues(places))
            proofs.append((ids, proof.radius, proof.index))
        peers.finish()
        shares = (proof for own in peers.all_gather(proofs) for proof in own)
        ids, radius, index = map(torch.cat, zip(*shares, strict=True))
        radius, index = radius[ids.argsort()], index[ids.argsort()]
        side = None if proof.left is None else radius
        return Certificate(radius, index, side, side, {})

    def _passes_gradient(self, cues: Tensor) -> bool:
        if super()._passes_gradient(cues):
            warnings.warn(
                "A ShardedMemory passes no gradient to its cues; detach them.", stacklevel=4
            )
        return False

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        local = self._state.local
        with local.transaction():
            local.convert(*destination(fn, local.table.keys))
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy in the same process group."""
        twin = memo[id(self)] = object.__new__(type(self))
        with torch.inference_mode(False):
            nn.Module.__setstate__(twin, copy.deepcopy(super().__getstate__(), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds this rank's share, and names no internal class."""
        state, attributes = self._state, super().__getstate__()
        table = state.local.table
        entries = state_dict.as_entries(self._header(), self.local_ids, table.get(table.all_rows()))
        totals = state.table.counts, state.table.next_id, state.table.label_type
        kept = {name: part for name, part in attributes.items() if name != "_state"}
        return {
            "state_dict": state_dict.keep_alive(entries),
            "totals": totals,
            "group": state.peers.group,
            "attributes": kept,
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """Build the memory from what `__getstate__` gave."""
        super().__setstate__(pickled["attributes"])
        entries = pickled["state_dict"]
        header, keys = Header.read(entries["header"]), entries["keys"]
        layout = Layout.of(header.shape, header.value_shape, header.metric, keys.device, keys.dtype)
        state = ShardedState(layout, header.duplicates, header.capacity, Peers(pickled["group"]))
        with state.local.transaction():
            state_dict.restore_table(state.local, entries, None, assign=True)
        state.table.set_totals(*pickled["totals"])
        self._state = state
