"""The stored rows, and everything that is derived from them alone."""

import copy
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.tracing import is_abstract
from torch_tln.search.space import Space, directions
from torch_tln.storage.labels import Label, kind_of, numbered
from torch_tln.storage.ledger import Ledger, digests, planned
from torch_tln.storage.rows import extended, without_first


class Rows(NamedTuple):
    """Checked patterns: `keys` [B, d], and `values` [B, v] and `labels` if there are any."""

    keys: Tensor
    values: Tensor | None
    labels: list[Label] | None


class Contents:
    """`ids` [M], `keys` [M, d], `values` [M, v] and `labels` by id. Row m belongs to attractor m.

    Rows are oldest first. Without a `value_shape`, the keys and the values are one tensor. A change
    makes new contents, so no cache outlives its rows. Storing and updating hand the storage and the
    caches on to them, and write into the storage unless it was `shared`.
    """

    def __init__(self, columns: dict[str, Tensor], labels: dict[int, Label], next_id: int) -> None:
        self._columns, self.labels, self.next_id = columns, labels, next_id
        self.ids, self.keys = columns["ids"], columns["keys"]
        self.count = self.ids.shape[0]
        self.values = columns.get("values", self.keys)
        self.space = Space(self.keys, columns.get("directions"))
        self._ledger: Ledger | None = None
        self._checksum: int | None = None
        self._shared: frozenset[str] = frozenset()
        self._version = writes_to(self.keys)

    @staticmethod
    def of(ids: Tensor, rows: Rows, next_id: int, metric: str) -> "Contents":
        """Contents that take over these tensors."""
        labels = dict(zip(ids.tolist(), rows.labels, strict=True)) if rows.labels else {}
        return Contents(_columns(ids, rows, metric == "cosine"), labels, next_id)

    def __len__(self) -> int:
        return self.count

    @property
    def rows(self) -> Rows:
        labels = self.labels_of(self.ids) if self.labels else None
        return Rows(self.keys, self._columns.get("values"), labels)

    @property
    def label_type(self) -> type | None:
        return next(map(type, self.labels.values()), None)

    @property
    def overwritten(self) -> bool:
        """Whether somebody else has written into the keys, which leaves the caches stale."""
        return writes_to(self.keys) != self._version

    def shared(self) -> "Contents":
        """Promise never to write into these rows, as a copy, a graph or a process will see them."""
        self._shared = frozenset({*self._columns, "labels"})
        return self

    def ids_at(self, position: Tensor) -> Tensor:
        """The ids of these rows, and -1 for -1."""
        return (
            torch.where(position >= 0, self.ids[position.clamp(min=0)], -1)
            if len(self)
            else position
        )

    def holds(self, ids: Tensor) -> Tensor:
        """Whether each of these ids is stored."""
        return (self.ids_at(self._places(ids)) == ids) & (ids >= 0)

    def rows_of(self, ids: Tensor, blank: bool = False) -> Tensor:
        """The rows of these ids; with `blank`, -1 for -1."""
        if not is_abstract(ids) and not (known := self.holds(ids) | (blank & (ids == -1))).all():
            raise ValueError(unknown_id(int(ids[~known][0])))
        return self._places(ids).where(ids >= 0, -1)

    def _places(self, ids: Tensor) -> Tensor:
        return torch.searchsorted(self.ids, ids.contiguous()).clamp(max=len(self) - 1)

    def labels_of(self, ids: Tensor) -> list[Any]:
        """The labels of these ids, and None for -1."""
        return list(map(self.labels.get, ids.flatten().tolist()))

    def classes(self) -> Tensor:
        """A number [M] for each row, from 0 up, that is the same where the labels are."""
        return self.ids.new_tensor(numbered(self.labels_of(self.ids)))

    def checksum(self) -> int:
        """A hash of the rows that does not depend on how they came to be stored."""
        if self._checksum is None:
            self._checksum = self._hash(slice(None))
        return self._checksum

    def without(self, ids: Tensor) -> "Contents":
        keep = torch.ones_like(self.ids, dtype=torch.bool).index_fill_(0, self.rows_of(ids), False)
        gone = set(ids.tolist())
        labels = {id_: label for id_, label in self.labels.items() if id_ not in gone}
        return Contents({name: c[keep] for name, c in self._columns.items()}, labels, self.next_id)

    def updated(self, ids: Tensor, values: Tensor | None, labels: list[Label] | None) -> "Contents":
        """With these values and labels, of which the last counts if an id repeats."""
        last = {id_: row for row, id_ in enumerate(ids.tolist())}
        position = self.rows_of(ids)[list(last.values())]
        if labels and len(last) < len(self):
            require_labels(self.label_type, labels)
        after = copy.copy(self)
        before = None if self._checksum is None else self._hash(position)
        if values is not None:
            after.values = self.values.clone() if "values" in self._shared else self.values
            after._columns = self._columns | {"values": after.values}
            after._shared -= {"values"}
            after.values[position] = values[list(last.values())]
        if labels:
            after.labels = self._own_labels()
            after._shared -= {"labels"}
            after.labels.update({id_: labels[row] for id_, row in last.items()})
        if self._checksum is not None and before is not None:
            after._checksum = self._checksum - before + after._hash(position)
        return after

    @contextmanager
    def adding(self, rows: Rows, capacity: int | None) -> Iterator[tuple["Contents", Tensor]]:
        """The contents after storing `rows`, and each row's id.

        If the block fails, nothing remains of the new rows. If not, these contents are spent.
        """
        if len(self) and len(rows.keys):
            require_labels(self.label_type, rows.labels)
        hashes = digests(rows.keys)
        if known := self.ledger.known(hashes):
            places = self.rows_of(self.ids.new_tensor(list(known.values())))
            known = dict(zip(known, places.tolist(), strict=True))
        plan = planned(hashes, known, len(self), capacity)
        ids = torch.arange(self.next_id, self.next_id + len(plan.fresh), device=self.ids.device)
        with self.appending(
            ids, picked(rows, plan.fresh), [hashes[row] for row in plan.fresh], plan.evicted
        ) as (whole, after):
            yield after, whole.matching(whole.ids[plan.positions], rows, plan.positions)

    @contextmanager
    def appending(
        self, ids: Tensor, rows: Rows, hashes: list[bytes], evicted: int
    ) -> Iterator[tuple["Contents", "Contents"]]:
        """The contents with new rows at the end, and those without their first `evicted` rows."""
        if not (len(ids) or evicted):
            yield self, self
            return
        numbers, ledger, gone = ids.tolist(), self.ledger, slice(evicted)
        new, labels = _columns(ids, rows, self.space.cosine), self._own_labels()
        next_id = max([self.next_id, *(id_ + 1 for id_ in numbers[-1:])])
        queues = {k: extended(c, new[k], k not in self._shared) for k, c in self._columns.items()}
        try:
            labels.update(zip(numbers, rows.labels or (), strict=False))
            whole = after = Contents(queues, labels, next_id)
            if evicted:
                after = Contents(
                    {k: without_first(c, evicted) for k, c in queues.items()}, labels, next_id
                )
            yield whole, after
        except BaseException:
            for queue in queues.values():
                queue[len(self) :].zero_()
            for id_ in numbers:
                labels.pop(id_, None)
            raise
        finally:
            self._version = writes_to(self.keys)
        if self._checksum is not None:
            added = whole._hash(slice(len(self), None))
            after._checksum = self._checksum + added - whole._hash(gone)
        after.space.search = self.space.search.following(
            after.space.points, min(evicted, len(self))
        )
        ledger.record(dict(zip(hashes, numbers, strict=True)), whole.keys[gone], whole.ids[gone])
        if evicted:
            for id_ in whole.ids[gone].tolist():
                labels.pop(id_, None)
            for queue in queues.values():
                queue[gone].zero_()
        after._ledger, after._version = ledger, writes_to(after.keys)

    @property
    def ledger(self) -> Ledger:
        self._ledger = self._ledger or Ledger(self.keys, self.ids)
        return self._ledger

    def matching(self, ids: Tensor, rows: Rows, position: list[int] | Tensor) -> Tensor:
        """`ids`, which are at `position`, if their values and labels are those in `rows`."""
        differences = {}
        if rows.values is not None:
            differences["value"] = (self.values[position] != rows.values).any(1).tolist()
        if rows.labels:
            pairs = zip(self.labels_of(ids), rows.labels, strict=True)
            differences["label"] = [stored != given for stored, given in pairs]
        for what, differs in differences.items():
            if any(differs):
                raise ValueError(conflict(what, differs.index(True), int(ids[differs.index(True)])))
        return ids

    def _own_labels(self) -> dict[int, Label]:
        return dict(self.labels) if "labels" in self._shared else self.labels

    def _hash(self, rows: Tensor | slice) -> int:
        ids, stored = self.ids[rows], {"keys", "values"} & self._columns.keys()
        columns = [digests(self._columns[name][rows]) for name in sorted(stored)]
        parts = zip(ids.tolist(), self.labels_of(ids), *columns, strict=True)
        return sum(int.from_bytes(hashlib.sha256(ascii(row).encode()).digest()) for row in parts)

    def __copy__(self) -> "Contents":
        twin = object.__new__(Contents)
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the rows travel. Multiprocessing shares their storage rather than copying it."""
        state = {"_shared": self.shared()._shared}
        return Contents, (self._columns, self.labels, self.next_id), state


def writes_to(tensor: Tensor) -> int:
    """How often its storage was written into. A copy made under `inference_mode` does not count."""
    return 0 if tensor.is_inference() else tensor._version


def picked(rows: Rows, which: list[int]) -> Rows:
    """Some of the rows. All of them in their order are not copied."""
    if which == list(range(len(rows.keys))):
        return rows
    values = None if rows.values is None else rows.values[which]
    return Rows(rows.keys[which], values, rows.labels and [rows.labels[row] for row in which])


def require_labels(kind: type | None, labels: list[Label] | None) -> None:
    """New labels must be like those of the patterns that stay."""
    names: dict[type | None, str] = {int: "integer labels", str: "string labels", None: "no labels"}
    if (given := kind_of(labels or ())) is not kind:
        raise ValueError(
            f"The stored patterns have {names[kind]}, but these have {names[given]}. All need the "
            "same kind; update(memory.ids, labels=...) gives new labels to all at once."
        )


def require_directions(keys: Tensor) -> None:
    if not is_abstract(keys) and not keys.any(1).all():
        raise ValueError(
            f"A pattern that is all zeros in {keys.dtype} has no direction, so the cosine metric "
            'cannot hold it. Leave it out, or use metric="l2".'
        )


def unknown_id(id_: int) -> str:
    return (
        f"No stored pattern has id {id_}: it was never given out, or its pattern is gone. "
        "`memory.ids` lists the current ones."
    )


def conflict(what: str, row: int, id_: int) -> str:
    return (
        f"Pattern {row} is stored already, or occurs earlier in this batch, with a different "
        f"{what} (id {id_}). Use update() to give it a new one."
    )


def _columns(ids: Tensor, rows: Rows, cosine: bool) -> dict[str, Tensor]:
    columns = {"ids": ids, "keys": rows.keys}
    if rows.values is not None:
        columns["values"] = rows.values
    if cosine:
        require_directions(rows.keys)
        columns["directions"] = directions(rows.keys)
    return columns
