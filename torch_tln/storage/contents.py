"""The stored rows, and everything that is derived from them alone."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_tln.search.neighbours import Neighbours
from torch_tln.storage.ledger import Ledger, digests
from torch_tln.storage.rows import extended, without_first


class Contents:
    """`ids` [M], `keys` [M, d] and `values` [M, v], oldest first. Row m belongs to attractor m.

    In a memory without a `value_shape`, the keys and the values are one tensor. A change makes new
    contents, so no cache outlives its rows. Storing hands the storage and the caches on to them,
    unless the rows were `shared`.
    """

    def __init__(self, ids: Tensor, keys: Tensor, values: Tensor, next_id: int) -> None:
        self.ids, self.keys, self.values, self.next_id = ids, keys, values, next_id
        self.search = Neighbours(keys)
        self._ledger: Ledger | None = None
        self._checksum: int | None = None
        self._private, self._version = False, keys._version

    def __len__(self) -> int:
        return self.ids.shape[0]

    @property
    def overwritten(self) -> bool:
        """Whether somebody else has written into the keys, which leaves the caches stale."""
        return self.keys._version != self._version

    def shared(self) -> "Contents":
        """Promise never to write into these rows, as a copy, a graph or a process will see them."""
        self._private = False
        return self

    def ids_at(self, position: Tensor) -> Tensor:
        """The ids of these rows, and -1 for -1."""
        return torch.where(position >= 0, self.ids[position.clamp(min=0)], -1)

    def checksum(self) -> int:
        """A hash of the rows that does not depend on how they came to be stored."""
        if self._checksum is None:
            self._checksum = self._hash(slice(None))
        return self._checksum

    def moved(self, device: torch.device, dtype: torch.dtype, copy: bool = False) -> "Contents":
        keys = values = self.keys.to(dtype).to(device, copy=copy)
        if self.values is not self.keys:
            values = self.values.to(dtype).to(device, copy=copy)
        return Contents(self.ids.to(device, copy=copy), keys, values, self.next_id)

    def without(self, ids: Tensor) -> "Contents":
        unknown = ids[~torch.isin(ids, self.ids)]
        if len(unknown):
            raise ValueError(
                f"No stored pattern has id {int(unknown[0])}: it was never given out, or its "
                "pattern is gone. `memory.ids` lists the current ones."
            )
        keep = ~torch.isin(self.ids, ids)
        keys = self.keys[keep]
        values = keys if self.values is self.keys else self.values[keep]
        return Contents(self.ids[keep], keys, values, self.next_id)

    @contextmanager
    def adding(
        self, keys: Tensor, values: Tensor, capacity: int | None
    ) -> Iterator[tuple["Contents", Tensor]]:
        """The contents after storing checked rows, and each row's id.

        If the block fails, nothing remains of the new rows. If not, these contents are spent.
        """
        ledger = self._ledger = self._ledger or Ledger(self.keys, self.ids)
        hashes = digests(keys)
        plan = ledger.plan(hashes, self.ids, capacity)
        fresh = slice(None) if len(plan.fresh) == len(keys) else plan.fresh
        next_id, gone = self.next_id + len(plan.fresh), slice(plan.evicted)
        new = torch.arange(self.next_id, next_id, device=keys.device), keys[fresh], values[fresh]
        old = (self.ids, self.keys, self.values)[: 2 if self.values is self.keys else 3]
        queues = [extended(*pair, self._private) for pair in zip(old, new, strict=False)]
        try:
            whole = Contents(queues[0], queues[1], queues[-1], next_id)
            ids = whole.ids[plan.positions]
            if whole.values is not whole.keys:
                _require_same("value", (whole.values[plan.positions] != values).any(1), ids)
            live = [without_first(queue, plan.evicted) for queue in queues]
            after = Contents(live[0], live[1], live[-1], next_id) if plan.fresh else self
            yield after, ids
        except BaseException:
            for queue in queues:
                queue[len(self) :].zero_()
            raise
        finally:
            self._version = self.keys._version
        if after is self:
            return
        ledger.record(
            [hashes[row] for row in plan.fresh], self.next_id, whole.keys[gone], whole.ids[gone]
        )
        after._ledger, after.search = (
            ledger,
            self.search.following(after.keys, min(plan.evicted, len(self))),
        )
        if self._checksum is not None:
            after._checksum = (
                self._checksum + whole._hash(slice(len(self), None)) - whole._hash(gone)
            )
        if plan.evicted:
            for queue in queues:
                queue[gone].zero_()
        after._private, after._version = True, after.keys._version

    def _hash(self, rows: slice) -> int:
        columns = [self.keys] if self.values is self.keys else [self.keys, self.values]
        parts = zip(self.ids[rows].tolist(), *(digests(c[rows]) for c in columns), strict=True)
        return sum(int.from_bytes(hashlib.sha256(repr(row).encode()).digest()) for row in parts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the rows travel. Multiprocessing shares their storage rather than copying it."""
        self.shared()
        return Contents, (self.ids, self.keys, self.values, self.next_id)


def _require_same(what: str, differs: Tensor, ids: Tensor) -> None:
    if differs.any():
        row = int(differs.nonzero()[0])
        raise ValueError(
            f"Pattern {row} is stored already, or occurs earlier in this batch, with a "
            f"different {what} (id {int(ids[row])}). forget() it to give it a new one."
        )
