"""A table whose rows are spread over the ranks of a process group."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln.memory.collectives import Peers
from torch_tln.memory.labels import Label
from torch_tln.memory.state import MemoryState
from torch_tln.memory.table import LocalTable, Payload, Table
from torch_tln.search.filter import Filter


class Request(NamedTuple):
    """Asks each rank for `function(state, *arguments)` on its own share of the memory."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]


class ShardedTable(Table):
    """The tables of all ranks as one. Here a pattern's row is its id.

    Any rank may read on its own inside a collective call, while the others answer. The three
    methods that plan a change are called by all ranks together.

    Attributes:
        local: This rank's share.
        counts: How many patterns each rank holds, once there are any.
    """

    def __init__(self, local: MemoryState, peers: Peers) -> None:
        self.local, self.peers = local, peers
        self.set_totals([], 0, None)

    def set_totals(self, counts: list[int], next_id: int, label_type: type | None) -> None:
        self.counts, self.count, self.next_id = counts, sum(counts), next_id
        self.label_type = label_type if self.count else None

    def ask(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Every rank's answer to a `Request`."""
        answers = self.peers.ask(Request(function, arguments))
        assert answers is not None
        return answers

    def all_rows(self) -> Tensor:
        return torch.cat(self.ask(_ids)).sort().values

    def find_rows(self, ids: Tensor) -> Tensor:
        return ids.where(torch.stack(self.ask(_holds, ids)).any(0), -1)

    def ids_of(self, rows: Tensor) -> Tensor:
        return rows

    def keys_of(self, rows: Tensor) -> Tensor:
        return self._fetch(rows, _keys_of, self.local.table.keys)

    def values_of(self, rows: Tensor) -> Tensor:
        return self._fetch(rows, LocalTable.values_of, self.local.table.values)

    def labels_of(self, rows: Tensor) -> Any:
        labels: list[Any] = [-1 if self.label_type is int else None] * len(rows)
        for places, found in self.ask(_held, rows, LocalTable.label_list):
            for place, label in zip(places.tolist(), found or (), strict=False):
                labels[place] = label
        return rows.new_tensor(labels) if self.label_type is int else labels

    def find_labels(self, labels: list[Label]) -> Tensor:
        return torch.cat(self.ask(_find_labels, labels)).sort().values

    def with_labels(self, allowed: Filter, labels: Any) -> Filter:
        return allowed._replace(wanted=labels)

    def find_hashes(self, hashes: list[bytes]) -> dict[bytes, int]:
        found = self.peers.all_gather(self.local.table.find_hashes(hashes))
        # If a cast has made keys equal, the youngest counts, as it does in one table.
        return dict(
            sorted((item for own in found for item in own.items()), key=lambda item: item[1])
        )

    def oldest_ids(self, count: int) -> list[int]:
        found = self.peers.all_gather(self.local.table.oldest_ids(count))
        return sorted(id_ for ids in found for id_ in ids)[:count]

    def payloads(self, ids: list[int]) -> dict[int, Payload]:
        found = self.peers.all_gather(self.local.table.payloads(ids))
        return {id_: payload for own in found for id_, payload in own.items()}

    def _fetch(self, ids: Tensor, read: Callable[..., Tensor], like: Tensor) -> Tensor:
        column = like.new_zeros(len(ids), like.shape[1])
        for places, found in self.ask(_held, ids, read):
            column[places] = found
        return column


def _ids(state: MemoryState) -> Tensor:
    return state.table.without_holes(state.table.ids)


def _holds(state: MemoryState, ids: Tensor) -> Tensor:
    return state.table.find_rows(ids) >= 0


def _held(state: MemoryState, ids: Tensor, read: Callable[..., Any]) -> tuple[Tensor, Any]:
    """Which of the ids this rank holds, and `read(table, rows)` for those."""
    rows = state.table.find_rows(ids)
    places = (rows >= 0).nonzero()[:, 0]
    return places, read(state.table, rows[places])


def _keys_of(table: LocalTable, rows: Tensor) -> Tensor:
    return table.keys[rows]


def _find_labels(state: MemoryState, labels: list[Label]) -> Tensor:
    return state.table.find_labels(labels)
