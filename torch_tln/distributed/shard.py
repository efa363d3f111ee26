"""One rank's share of the rows, and the collective changes to them."""

import heapq
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_tln.distributed.peers import Message, Peers
from torch_tln.storage.bank import empty
from torch_tln.storage.contents import Contents, Rows, conflict, picked, require_labels, unknown_id
from torch_tln.storage.distributed import joined
from torch_tln.storage.labels import kind_of
from torch_tln.storage.layout import Layout
from torch_tln.storage.ledger import digests, planned


class Shard:
    """This rank's `contents`, oldest first, and what every rank knows of the whole memory.

    A new pattern goes to a rank that holds the fewest. Whatever can be refused is refused on all
    ranks before any of them changes its rows.
    """

    def __init__(self, layout: Layout, capacity: int | None, peers: Peers) -> None:
        self.layout, self.capacity, self.peers = layout, capacity, peers
        self.contents = empty(layout)
        #: How many rows each rank holds, once there are any.
        self.counts: list[int] = []
        self.next_id = 0

    def __len__(self) -> int:
        return sum(self.counts)

    def exchange(
        self, work: Callable[[], Message | list[Message]], call: str = ""
    ) -> list[Message]:
        """`Peers.exchange`. The first of each `call` makes sure that the ranks are in step."""
        if not call:
            return self.peers.exchange(work, self.layout.device)
        if len(self) and len(self.counts) != self.peers.size:
            raise ValueError(
                f"The memory was filled on {len(self.counts)} ranks, and there are "
                f"{self.peers.size} now. save() it while its group is up, and load() it here."
            )
        state = *self.layout[:3], self.layout.dtype, self.capacity
        topic = f"{call} with {len(self)} of {self.next_id} patterns in {state}"
        return self.peers.exchange(work, self.layout.device, topic)

    def take(self, contents: Contents, counts: list[int], next_id: int, kind: type | None) -> None:
        self.contents, self.counts, self.next_id = contents, counts, next_id
        self.layout = self.layout._replace(label_type=kind if sum(counts) else None)

    def store(self, prepare: Callable[[], Rows]) -> Tensor:
        """Store every rank's rows in rank order, and give the ids of this rank's.

        All ranks plan from hashes alone. Only then does each new row travel, to its one owner.
        """
        own: list[Rows] = []

        def describe() -> Message:
            own.append(rows := prepare())
            values = [b""] * len(rows.keys) if rows.values is None else digests(rows.values)
            return digests(rows.keys), values, rows.labels

        (hashes, values, labels), mine = joined(
            self.exchange(describe, "store"), self.peers.rank, self.layout.device
        )
        if len(self) and hashes:
            require_labels(self.layout.label_type, labels)
        attached = list(zip(values, labels or [None] * len(hashes), strict=True))
        ids, fresh, evicted = self._plan(hashes, attached)

        counts = [count - gone for count, gone in zip(self._counts(), evicted, strict=True)]
        owners = dict(zip(fresh, _least_loaded(counts, len(fresh)), strict=True))
        going: list[list[int]] = [[] for _ in counts]
        for row in range(mine.start, mine.stop):
            if row in owners:
                going[owners[row]].append(row - mine.start)
        received = self.exchange(lambda: [tuple(picked(own[0], rows)) for rows in going])
        rows = Rows(*joined(received, 0, self.layout.device)[0])
        arrived = [row for row in fresh if owners[row] == self.peers.rank]
        new_ids = self.contents.ids.new_tensor([ids[row] for row in arrived])
        change = new_ids, rows, [hashes[row] for row in arrived], evicted[self.peers.rank]
        with self.contents.appending(*change) as (_, after):
            kind = kind_of(labels) if labels else self.layout.label_type
            self.take(after, counts, max(self.next_id, max(ids, default=-1) + 1), kind)
        return new_ids.new_tensor(ids[mine])

    def update(self, prepare: Callable[[], Message]) -> None:
        """`prepare` gives ids, values and labels, which go to every rank."""
        (ids, values, labels), _ = joined(self.exchange(prepare, "update"), 0, self.layout.device)
        here, _ = self._find(ids)
        if labels and len(ids.unique()) < len(self):
            require_labels(self.layout.label_type, labels)
        some = picked(Rows(ids, values, labels), here.nonzero()[:, 0].tolist())
        kind = kind_of(labels) if labels else self.layout.label_type
        self.take(self.contents.updated(*some), self.counts, self.next_id, kind)

    def forget(self, prepare: Callable[[], Message]) -> None:
        (ids,), _ = joined(self.exchange(prepare, "forget"), 0, self.layout.device)
        here, held = self._find(ids)
        counts = [count - gone for count, gone in zip(self._counts(), held, strict=True)]
        contents = self.contents.without(ids[here]) if here.any() else self.contents
        if max(counts) - min(counts) > 1 + sum(counts) // (10 * len(counts)):
            contents, counts = self._evened(contents, counts)
        self.take(contents, counts, self.next_id, self.layout.label_type)

    def fetch(self, ask: Callable[[], Tensor], keys: bool, values: bool, call: str = "") -> Rows:
        """The rows of the ids [B] that `ask` gives, with blanks for -1; None if not wanted."""
        contents, layout = self.contents, self.layout
        requests = self.exchange(lambda: (ask(), keys, values), call)

        def reply(ids: Tensor, keys: bool, values: bool) -> Message:
            which = contents.holds(ids).nonzero()[:, 0]
            position = contents.rows_of(ids[which])
            wanted = (
                (contents.keys, keys or (values and layout.value_shape is None)),
                (contents.values, values and layout.value_shape is not None),
            )
            labels = contents.labels_of(ids[which]) if contents.labels else []
            return which, labels, *(column[position] if want else None for column, want in wanted)

        ids, replies = (
            requests[self.peers.rank][0],
            self.exchange(lambda: [reply(*r) for r in requests]),
        )
        found, labels = ids == -1, dict.fromkeys(range(len(ids)))
        columns = [
            None if part is None else part.new_zeros(len(ids), part.shape[1])
            for part in replies[0][2:]
        ]
        for which, theirs, *parts in replies:
            found[which] = True
            labels.update(zip(which.tolist(), theirs, strict=False))
            for column, part in zip(columns, parts, strict=True):
                if column is not None:
                    column[which] = part
        if call:  # The ids are the caller's, so all ranks must hear if one is unknown.
            self.exchange(lambda: _require_known(ids, found))
        key, value = columns
        rows: Any = key, key if layout.value_shape is None else value, list(labels.values())
        return Rows(*rows)

    def everyones(self, call: str = "") -> tuple[Tensor, list[Any]]:
        """The ids [M] of the whole memory, oldest first, and their labels."""
        contents = self.contents
        shards = self.exchange(lambda: (contents.ids, contents.rows.labels or []), call)
        ids, order = torch.cat([ids for ids, _ in shards]).sort()
        labels = [label for _, labels in shards for label in labels]
        return ids, [labels[row] for row in order.tolist()] if labels else []

    def _counts(self) -> list[int]:
        return list(self.counts) if len(self) else [0] * self.peers.size

    def _find(self, ids: Tensor) -> tuple[Tensor, list[int]]:
        """Which ids are here, and how many different ones each rank has. All must be somewhere."""
        here = self.contents.holds(ids)
        held = torch.stack([flags for (flags,) in self.exchange(lambda: (here,))])
        _require_known(ids, held.any(0))
        return here, [len(ids[flags].unique()) for flags in held]

    def _plan(
        self, hashes: list[bytes], attached: list[tuple[bytes, Any]]
    ) -> tuple[list[int], list[int], list[int]]:
        """Each row's id, the rows that are new and stay, and how many old rows leave each rank."""
        contents, count = self.contents, len(self)
        exposed = min(count, max(0, count + len(hashes) - (self.capacity or count + len(hashes))))

        def report() -> Message:
            known = contents.ledger.known(hashes)
            ids = contents.ids.new_tensor(list(known.values()))
            values = (
                [b""] * len(ids)
                if self.layout.value_shape is None
                else digests(contents.values[contents.rows_of(ids)])
            )
            stored = zip(
                known.values(), zip(values, contents.labels_of(ids), strict=True), strict=True
            )
            return dict(zip(known, stored, strict=True)), contents.ids[:exposed].tolist()

        reports = self.exchange(report)
        # Only the order of the rows that may be evicted matters, so the others just follow them.
        oldest = sorted((id_, rank) for rank, (_, ids) in enumerate(reports) for id_ in ids)[
            :exposed
        ]
        places = {id_: place for place, (id_, _) in enumerate(oldest)}
        found = dict(
            sorted(
                (item for known, _ in reports for item in known.items()),
                key=lambda item: item[1][0],
            )
        )
        known = {digest: places.setdefault(id_, len(places)) for digest, (id_, _) in found.items()}
        holders = {known[digest]: entry for digest, entry in found.items()}
        plan = planned(hashes, known, count, self.capacity)
        holders |= {
            count + n: (self.next_id + n, attached[row]) for n, row in enumerate(plan.fresh)
        }
        for column, what in enumerate(("value", "label")):
            for row, place in enumerate(plan.positions):
                if holders[place][1][column] != attached[row][column]:
                    raise ValueError(conflict(what, row, holders[place][0]))
        gone = [rank for _, rank in oldest[: plan.evicted]]
        evicted = [gone.count(rank) for rank in range(len(reports))]
        ids = [holders[place][0] for place in plan.positions]
        return ids, plan.fresh[max(0, plan.evicted - count) :], evicted

    def _evened(self, contents: Contents, counts: list[int]) -> tuple[Contents, list[int]]:
        """Move rows from the ranks that have more than their share to those that have less."""
        kept = [min(count, -(-sum(counts) // len(counts))) for count in counts]
        spare = [count - keep for count, keep in zip(counts, kept, strict=True)]
        rank, staying = self.peers.rank, kept[self.peers.rank]
        owners = _least_loaded(kept, sum(spare))[sum(spare[:rank]) :][: spare[rank]]
        where = contents.ids.new_tensor([rank] * staying + owners)
        going = [(where == to).nonzero()[:, 0].tolist() for to in range(len(counts))]
        received = self.exchange(
            lambda: [(contents.ids[rows], *picked(contents.rows, rows)) for rows in going]
        )
        ids, *columns = joined(received, 0, self.layout.device)[0]
        rows = picked(Rows(*columns), ids.argsort().tolist())
        return Contents.of(ids.sort().values, rows, self.next_id, self.layout.metric), kept


def _least_loaded(counts: list[int], rows: int) -> list[int]:
    """The rank for each of some new rows, which are added to `counts`."""
    heap, owners = sorted((count, rank) for rank, count in enumerate(counts)), []
    for _ in range(rows):
        count, rank = heap[0]
        heapq.heapreplace(heap, (count + 1, rank))
        counts[rank] += 1
        owners.append(rank)
    return owners


def _require_known(ids: Tensor, known: Tensor) -> Message:
    if not known.all():
        raise ValueError(unknown_id(int(ids[~known][0])))
    return ()
