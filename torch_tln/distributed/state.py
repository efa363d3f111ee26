"""One rank's state of a sharded memory, and the changes that all ranks make together."""

import heapq
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torch_tln._utils.precision import detached_mode
from torch_tln.codec import Encoder, NearestEncoder
from torch_tln.distributed.index import ShardedIndex, answer
from torch_tln.distributed.table import Request, ShardedTable
from torch_tln.dynamics import CSTLN
from torch_tln.memory.changes import Incoming, plan_store, plan_update
from torch_tln.memory.collectives import Peers, concatenate
from torch_tln.memory.labels import type_of
from torch_tln.memory.layout import Layout
from torch_tln.memory.state import MemoryState, rollback
from torch_tln.memory.table import LocalTable, Rows, Update, require_known, row_hashes


class ShardedState:
    """The `table` and `index` of the whole memory, over this rank's `local` share.

    A new pattern goes to a rank that holds the fewest. A change that fails on any rank is undone
    on all.
    """

    def __init__(self, layout: Layout, duplicates: str, capacity: int | None, peers: Peers) -> None:
        self.local = MemoryState(layout, CSTLN(1), NearestEncoder(), duplicates)
        self.table = ShardedTable(self.local, peers)
        self.index = ShardedIndex(self.table)
        self.duplicates, self.capacity, self.peers = duplicates, capacity, peers

    @property
    def layout(self) -> Layout:
        return self.local.layout

    @property
    def encoder(self) -> Encoder:
        return self.local.encoder

    @contextmanager
    def collective(self, call: str) -> Iterator[None]:
        """One call on all ranks. Its first message makes sure that their memories are alike."""
        table, (shape, value_shape, metric, device, dtype) = self.table, self.layout
        if len(table) and len(table.counts) != self.peers.size:
            raise ValueError(
                f"The memory was filled on {len(table.counts)} ranks, and there are "
                f"{self.peers.size} now. save() it while its group is up, and load() it here."
            )
        settings = shape, value_shape, metric.name, dtype, self.capacity, self.duplicates
        topic = f"{call} with {len(table)} of {table.next_id} patterns in {settings}"
        with self.peers.collective(topic, device, self._answer):
            yield

    @contextmanager
    def read(self, call: str) -> Iterator[None]:
        with self.collective(call), self.local.read():
            yield

    @contextmanager
    def transaction(self, call: str) -> Iterator[None]:
        """The ranks' last message says that all succeeded, so it comes before the commit."""
        with self.local.transaction(), rollback(self.table), self.collective(call):
            yield

    def store(self, own: Rows) -> tuple[list[int], slice]:
        """Store every rank's rows in rank order. It gives all ids, and which are this rank's.

        All ranks plan from hashes alone. Only then does each new row travel, to its one owner.
        """
        peers, table, rows = self.peers, self.table, range(len(own.keys))
        self.local.guard.check_change()
        hashes = [b""] * len(rows) if self.duplicates == "keep" else row_hashes(own.keys)
        merging = self.duplicates == "merge"
        value_hashes = [hash_ for hash_, _ in own.payloads(rows)] if merging else hashes
        described = peers.all_gather((hashes, value_hashes, own.labels))
        (hashes, value_hashes, labels), mine = concatenate(described, peers.rank)

        def payloads(which: list[int]) -> list[tuple[bytes, str | int | None]]:
            return [(value_hashes[n], labels and labels[n]) for n in which]

        batch = Incoming(
            len(hashes), None if self.duplicates == "keep" else hashes, labels, payloads
        )
        plan = plan_store(table, batch, self.duplicates, self.capacity)
        counts = self._remove(self.local.table.ids.new_tensor(plan.removed))
        owners = dict(zip(plan.added, _least_loaded(counts, len(plan.added)), strict=True))
        going: list[list[int]] = [[] for _ in counts]
        for row in rows:
            if row + mine.start in owners:
                going[owners[row + mine.start]].append(row)
        received = Rows(*concatenate(peers.all_to_all([own.select(rows) for rows in going]), 0)[0])
        if arrived := [row for row, owner in owners.items() if owner == peers.rank]:
            self.local.append(
                [plan.ids[n] for n in arrived], received, [hashes[n] for n in arrived]
            )
        table.set_totals(counts, plan.next_id, type_of(labels) if labels else table.label_type)
        return plan.ids, mine

    def update(self, own: Update) -> None:
        """Every rank gets the whole change, and writes the rows that it holds."""
        table, change = self.table, Update(*concatenate(self.peers.all_gather(own), 0)[0])
        self._locate(change.ids)
        change, hashes = plan_update(table, change, self.duplicates)
        if here := (self.local.table.find_rows(change.ids) >= 0).nonzero()[:, 0].tolist():
            self.local.write(change.select(here), hashes and [hashes[row] for row in here])
        label_type = type_of(change.labels) if change.labels else table.label_type
        table.set_totals(table.counts, table.next_id, label_type)

    def forget(self, own: Tensor) -> None:
        table, counts = self.table, self._remove(torch.cat(self.peers.all_gather(own)))
        if max(counts) - min(counts) > 1 + sum(counts) // (10 * len(counts)):
            counts = self._rebalance(counts)
        table.set_totals(counts, table.next_id, table.label_type)

    def _answer(self, requests: list[Request | None]) -> list[object]:
        with detached_mode(self.layout.device):
            return answer(self.local, requests)

    def _locate(self, ids: Tensor) -> Tensor:
        """[ranks, B]: which rank holds each id. All must be somewhere."""
        held = torch.stack(self.peers.all_gather(self.local.table.find_rows(ids) >= 0))
        require_known(ids, held.any(0))
        return held

    def _remove(self, ids: Tensor) -> list[int]:
        """Remove these patterns wherever they are, and give each rank's count afterwards."""
        counts = list(self.table.counts) if len(self.table) else [0] * self.peers.size
        if len(ids) == 0:
            return counts
        held = self._locate(ids := ids.unique())
        if held[self.peers.rank].any():
            self.local.remove(ids[held[self.peers.rank]])
        return [count - gone for count, gone in zip(counts, held.sum(1).tolist(), strict=True)]

    def _rebalance(self, counts: list[int]) -> list[int]:
        """Move rows from the ranks that have more than their share to those that have less."""
        kept = [min(count, -(-sum(counts) // len(counts))) for count in counts]
        spare = [count - keep for count, keep in zip(counts, kept, strict=True)]
        rank, table = self.peers.rank, self.local.table
        staying = [rank] * kept[rank]
        owners = _least_loaded(kept, sum(spare))[sum(spare[:rank]) :][: spare[rank]]
        where = table.ids.new_tensor(staying + owners)
        going = (table.all_rows()[where == to] for to in range(len(counts)))
        received = self.peers.all_to_all([(table.ids_of(rows), *table.get(rows)) for rows in going])
        (ids, *columns), _ = concatenate(received, 0)
        rows = Rows(*columns).select(ids.argsort().tolist())
        self.local.replace(LocalTable(table.metric, ids.sort().values, rows, self.table.next_id))
        return kept


def _least_loaded(counts: list[int], rows: int) -> list[int]:
    """The rank for each of some new rows, which are added to `counts`."""
    heap, owners = sorted((count, rank) for rank, count in enumerate(counts)), []
    for _ in range(rows):
        count, rank = heap[0]
        heapq.heapreplace(heap, (count + 1, rank))
        counts[rank] += 1
        owners.append(rank)
    return owners
