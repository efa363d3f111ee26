"""The stored rows: their ids, keys, values and labels, and the hash index of the keys."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, compute_dtype, is_accelerator, rows_at
from torch_tln._utils.torch_compat import tensor_version
from torch_tln._utils.tracing import is_abstract
from torch_tln.memory.labels import Label, class_numbers, type_of
from torch_tln.search.filter import Filter
from torch_tln.search.metric import Metric

#: Storage that is full grows by this factor.
GROWTH = 1.5
#: A table is compacted once more than this share of its rows would be holes.
HOLES = 1 / 8

#: What must agree between two patterns with one key: a hash of the value, and the label.
Payload = tuple[bytes, Label | None]


class Rows(NamedTuple):
    """Checked patterns: `keys` [B, d], and `values` [B, v] and `labels` if there are any."""

    keys: Tensor
    values: Tensor | None
    labels: list[Label] | None

    def select(self, which: Sequence[int]) -> "Rows":
        return Rows(*_select(self, which, len(self.keys)))

    def payloads(self, which: Sequence[int]) -> list[Payload]:
        values, labels = _select(self[1:], which, len(self.keys))
        hashes = [b""] * len(which) if values is None else row_hashes(values)
        return list(zip(hashes, labels or [None] * len(which), strict=True))


class Update(NamedTuple):
    """New `keys` [B, d], `values` [B, v] or `labels` for the patterns `ids` [B]."""

    ids: Tensor
    keys: Tensor | None
    values: Tensor | None
    labels: list[Label] | None

    def select(self, which: Sequence[int]) -> "Update":
        return Update(*_select(self, which, len(self.ids)))


class Table(ABC):
    """The patterns of a memory.

    A *row* names a pattern until the next change, and an older pattern has a lower row. The row -1
    stands for none: its id and integer label are -1, its value is zero and its string label None.
    """

    #: The number of patterns, and the id that the next one will get.
    count: int
    next_id: int
    #: `int` or `str`, if the patterns have labels.
    label_type: type | None

    def __len__(self) -> int:
        return self.count

    def rows_of(self, ids: Tensor, blank: bool = False) -> Tensor:
        """The rows of these ids, which must all be stored. With `blank`, -1 is allowed too."""
        rows = self.find_rows(ids)
        if not is_abstract(ids):
            require_known(ids, (rows >= 0) | (ids == -1) if blank else rows >= 0)
        return rows

    def positions(self, rows: Tensor) -> Tensor:
        """Where these rows stand in the list of all patterns, oldest first; any place for -1."""
        return torch.searchsorted(self.all_rows(), rows.contiguous())

    def confuses_none(self, rows: Tensor) -> bool:
        """Whether some of these rows are -1, while patterns have the label -1 too."""
        return bool((rows < 0).any()) and len(self.find_labels([-1])) > 0

    @abstractmethod
    def all_rows(self) -> Tensor:
        """The rows [M] of all patterns, oldest first."""

    @abstractmethod
    def find_rows(self, ids: Tensor) -> Tensor:
        """The rows [B] of ids [B], and -1 for those that are not stored."""

    @abstractmethod
    def ids_of(self, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def values_of(self, rows: Tensor) -> Tensor:
        """The values [B, v] of rows [B], bit for bit."""

    @abstractmethod
    def labels_of(self, rows: Tensor) -> Any:
        """The labels of rows [B]: a tensor of integers, or else a list."""

    @abstractmethod
    def find_labels(self, labels: list[Label]) -> Tensor:
        """The ids, rising, that have any of these labels."""

    @abstractmethod
    def with_labels(self, allowed: Filter, labels: Any) -> Filter:
        """The filter, narrowed for each cue to the rows that have its label from `labels_of`."""

    @abstractmethod
    def find_hashes(self, hashes: list[bytes]) -> dict[bytes, int]:
        """The ids of the keys that have these `row_hashes`, as far as they are stored."""

    @abstractmethod
    def oldest_ids(self, count: int) -> list[int]: ...

    @abstractmethod
    def payloads(self, ids: list[int]) -> dict[int, Payload]:
        """The payloads of these ids, as far as they are stored."""


class Snapshot(NamedTuple):
    """Columns of a table that no later change will write into."""

    points: Tensor
    values: Tensor
    alive: Tensor | None


class LocalTable(Table):
    """A table in one process, as columns with spare room after their last row.

    Changes write in place and cost only as much as the rows that they touch. A removed row is
    zeroed and stays as a *hole*, false in `alive`, until the table is compacted. Each write notes
    how to reverse it, until the owner calls `commit` or `undo`.

    Attributes:
        ids, keys, values, points: The columns, holes included. Without values of their own, and
            under a metric that does not embed, the last two are the keys.
        alive: Which rows hold a pattern; None if all do.
    """

    def __init__(self, metric: Metric, ids: Tensor, rows: Rows, next_id: int) -> None:
        """It takes these tensors over."""
        self.metric, self.next_id, self.holes = metric, next_id, 0
        self._columns = {"ids": ids} | self._columns_of(*rows)
        #: String labels by id. Integer labels are a column.
        self._names: dict[int, Any] = {}
        if type_of(rows.labels or ()) is str:
            self._names = dict(zip(ids.tolist(), rows.labels or (), strict=True))
        self._hash_index: _HashIndex | None = None
        self._checksum: int | None = None
        self._has_minus_one: bool | None = None
        self._shared: frozenset[str] = frozenset()
        self._undo: list[Callable[[], object]] = []
        self._refresh()

    # Reading.

    def all_rows(self) -> Tensor:
        if self.alive is None:
            return torch.arange(self.count, device=self.ids.device)
        return self.alive.nonzero()[:, 0]

    def without_holes(self, column: Tensor) -> Tensor:
        return column if self.alive is None else column[self.alive]

    def get(self, rows: Tensor | None = None) -> Rows:
        """These rows, or all. Without holes, all rows are the table's own tensors and no copy."""
        pick = self.without_holes if rows is None else partial(rows_at, position=rows)
        values = pick(self.values) if "values" in self._columns else None
        return Rows(pick(self.keys), values, self.label_list(rows))

    def label_list(self, rows: Tensor | None = None) -> list[Label] | None:
        if self.label_type is None or self.ids.is_meta:
            return None
        labels = self.labels_of(self.all_rows() if rows is None else rows)
        return labels.tolist() if isinstance(labels, Tensor) else labels

    def positions(self, rows: Tensor) -> Tensor:
        rows = rows.clamp(min=0)
        return rows if self.alive is None else (self.alive.long().cumsum(0) - 1)[rows]

    def find_rows(self, ids: Tensor) -> Tensor:
        if self.count == 0:
            return torch.full_like(ids, -1)
        last = len(self.ids) - 1
        # Unless the table was compacted, its ids have no gaps, and a long list needs no search.
        long = not (is_abstract(ids) or is_accelerator(ids.device)) and ids.numel() > 100
        if long and int(self.ids[-1] - self.ids[0]) == last:
            rows = (ids - self.ids[0]).clamp(0, last)
        else:
            rows = torch.searchsorted(self.ids, ids.contiguous()).clamp(max=last)
        found = self.ids[rows] == ids
        return rows.where(found if self.alive is None else found & self.alive[rows], -1)

    def ids_of(self, rows: Tensor) -> Tensor:
        return self.ids[rows].where(rows >= 0, -1) if self.count else rows

    def values_of(self, rows: Tensor) -> Tensor:
        return rows_at(self.values, rows)

    def labels_of(self, rows: Tensor) -> Any:
        if self.label_type is int:
            return self._columns["labels"][rows].where(rows >= 0, -1)
        return list(map(self._names.get, self.ids_of(rows).tolist()))

    def find_labels(self, labels: list[Label]) -> Tensor:
        if self.label_type is int:
            found = torch.isin(self._columns["labels"], self.ids.new_tensor(labels))
            return self.ids[found if self.alive is None else found & self.alive]
        wanted = set(labels)
        return self.ids.new_tensor(sorted(i for i, name in self._names.items() if name in wanted))

    def confuses_none(self, rows: Tensor) -> bool:
        """The labels are looked at once per change, so that most calls wait for no device."""
        if self._has_minus_one is None:
            self._has_minus_one = bool((self._columns["labels"] == -1).any())
        return self._has_minus_one and bool((rows < 0).any())

    def with_labels(self, allowed: Filter, labels: Any) -> Filter:
        if isinstance(labels, Tensor):  # An empty table has no column of labels.
            return allowed._replace(classes=self._columns.get("labels", self.ids), wanted=labels)
        numbers = class_numbers(
            [*labels, *map(self._names.get, self.ids.tolist())], self.ids.device
        )
        return allowed._replace(classes=numbers[len(labels) :], wanted=numbers[: len(labels)])

    def find_hashes(self, hashes: list[bytes]) -> dict[bytes, int]:
        if self._hash_index is None:
            ids, every_hash = self.without_holes(self.ids), row_hashes(self.keys)
            self._hash_index = _HashIndex()
            self._hash_index.add(ids.tolist(), [every_hash[r] for r in self.all_rows().tolist()])
        known = self._hash_index.ids
        return {key: known[key] for key in hashes if key in known}

    def oldest_ids(self, count: int) -> list[int]:
        ids = self.ids[: count + self.holes]
        return (ids if self.alive is None else ids[self.alive[: len(ids)]][:count]).tolist()

    def payloads(self, ids: list[int]) -> dict[int, Payload]:
        rows = self.find_rows(self.ids.new_tensor(ids))
        rows = rows[rows >= 0]
        found = self.get(rows).payloads(range(len(rows)))
        return dict(zip(self.ids[rows].tolist(), found, strict=True))

    def checksum(self) -> int:
        """A hash of the patterns that does not depend on how they came to be stored."""
        if self._checksum is None:
            self._checksum = self._hash(self.all_rows())
        return self._checksum

    def snapshot(self) -> Snapshot:
        """For a graph that outlives this call. A later write copies the column first."""
        self._shared = frozenset(self._columns)
        return Snapshot(self.points, self.values, self.alive)

    def was_overwritten(self) -> bool:
        """Whether somebody else has written into the keys, which leaves the caches stale."""
        return tensor_version(self.keys) != self._version

    # Changing.

    def append(self, ids: list[int], rows: Rows, hashes: list[bytes] | None) -> None:
        """Copy in rows whose `ids` rise, and lie above all that were ever stored."""
        new, size = {"ids": self.ids.new_tensor(ids)} | self._columns_of(*rows), len(self.ids)
        if self.alive is not None:
            new["alive"] = self.alive.new_ones(len(ids))
        columns = {name: self._columns.get(name, part[:0]) for name, part in new.items()}
        columns = {name: _with_room(column, len(ids)) for name, column in columns.items()}
        self._undo.append(lambda: [column[size:].zero_() for column in columns.values()])
        for name, column in columns.items():
            column[size:] = new[name]
        if rows.labels and "labels" not in new:
            self._set_names(ids, rows.labels)
        if self._hash_index is not None:
            self._hash_index.add(ids, row_hashes(rows.keys) if hashes is None else hashes)
        self._columns, self.next_id = columns, max(self.next_id, ids[-1] + 1)
        self._refresh()
        if self._checksum is not None:
            self._checksum += self._hash(torch.arange(size, len(self.ids), device=self.ids.device))

    def update(self, rows: Tensor, change: Update, hashes: list[bytes] | None) -> None:
        """Write the change into distinct `rows`. Labels of a new type must be given for all."""
        ids, before = change.ids.tolist(), 0 if self._checksum is None else self._hash(rows)
        new = self._columns_of(*change[1:])
        if change.labels and "labels" in new:
            self._columns = {"labels": torch.zeros_like(self.ids)} | self._columns
            self._names = {}
        elif change.labels:
            self._columns = {name: c for name, c in self._columns.items() if name != "labels"}
            self._set_names(ids, change.labels)
        for name, part in new.items():
            self._write(name, rows, part)
        if change.keys is not None and self._forget_hashes(ids):
            assert self._hash_index is not None
            self._hash_index.add(ids, row_hashes(change.keys) if hashes is None else hashes)
        self._refresh()
        if self._checksum is not None:
            self._checksum += self._hash(rows) - before

    def remove(self, rows: Tensor, allow_holes: bool) -> int | None:
        """Erase distinct `rows`, which rise.

        It gives the number by which all other rows have moved down, or None after compacting.
        """
        ids, size, number = self.ids[rows].tolist(), len(self.ids), len(rows)
        if self._checksum is not None:
            self._checksum -= self._hash(rows)
        if self._names:
            self._set_names(ids, [None] * number)
        self._forget_hashes(ids)
        oldest = self.alive is None and 2 * number <= size and rows[-1] == number - 1
        if not oldest and not (allow_holes and self.holes + number <= HOLES * size):
            self._compact(rows)
            return None
        if not oldest and self.alive is None:
            self._columns = self._columns | {"alive": torch.ones_like(self.ids, dtype=torch.bool)}
        for name in self._columns.keys() - {"ids"}:  # The ids stay sorted.
            self._write(name, rows, 0)
        dropped, self.holes = number, self.holes + number
        if not oldest:  # Holes before the oldest pattern are cut off, so they cost no search.
            dropped = int(self._columns["alive"][: self.holes + 1].byte().argmax())
        self.holes -= dropped
        kept = (name for name in self._columns if name != "alive" or self.holes)
        self._columns = {name: self._columns[name][dropped:] for name in kept}
        self._refresh()
        return dropped

    def commit(self) -> None:
        self._undo.clear()

    def undo(self) -> bool:
        """Reverse the writes since `commit`, after restoring the attributes. False if none."""
        steps, self._undo = self._undo, []
        for step in reversed(steps):
            step()
        if steps:
            self._hash_index = None
        self._version = tensor_version(self.keys)
        return bool(steps)

    def _refresh(self) -> None:
        columns = self._columns
        self.ids, self.keys, self.alive = columns["ids"], columns["keys"], columns.get("alive")
        self.values, self.points = (
            columns.get("values", self.keys),
            columns.get("points", self.keys),
        )
        self.count = self.ids.shape[0] - self.holes
        self.label_type = int if "labels" in columns else str if self._names else None
        self._has_minus_one = None
        self._version = tensor_version(self.keys)

    def _columns_of(
        self, keys: Tensor | None, values: Tensor | None, labels: list[Label] | None
    ) -> dict[str, Tensor]:
        columns = {} if values is None else {"values": values}
        if keys is not None:
            columns["keys"] = keys
            if self.metric.embeds:
                columns["points"] = self.metric.embed(keys)
        if labels and isinstance(labels[0], int):
            device = self.ids.device if keys is None else keys.device
            columns["labels"] = torch.tensor(labels, dtype=torch.long, device=device)
        return columns

    def _write(self, name: str, rows: Tensor, new: Tensor | int) -> None:
        if name in self._shared:
            self._columns = self._columns | {name: self._columns[name].clone()}
            self._shared -= {name}
        column = self._columns[name]
        self._undo.append(partial(column.index_copy_, 0, rows, column.index_select(0, rows)))
        if isinstance(new, Tensor):
            column.index_copy_(0, rows, new)
        else:
            column.index_fill_(0, rows, new)

    def _set_names(self, ids: list[int], names: Sequence[Label | None]) -> None:
        """None removes a name."""
        self._undo.append(partial(_assign, self._names, ids, list(map(self._names.get, ids))))
        _assign(self._names, ids, names)

    def _forget_hashes(self, ids: list[int]) -> bool:
        """Take these ids out of the hash index, and say whether there still is one."""
        self._undo.append(lambda: None)  # It makes `undo` drop the hash index.
        if self._hash_index is not None and not self._hash_index.remove(ids):
            self._hash_index = None
        return self._hash_index is not None

    def _compact(self, removed: Tensor) -> None:
        kept = torch.ones_like(self.ids, dtype=torch.bool) if self.alive is None else self.alive
        rows = kept.index_fill(0, removed, False).nonzero()[:, 0]
        names = self._columns.keys() - ({"alive"} if len(rows) else {"alive", "labels"})
        self._columns = {name: self._columns[name].index_select(0, rows) for name in names}
        self.holes, self._shared = 0, frozenset()
        self._refresh()

    def _hash(self, rows: Tensor) -> int:
        total = 0
        for part in chunks(len(rows), self.keys.shape[1] + self.values.shape[1]):
            ids, some = self.ids[rows[part]].tolist(), self.get(rows[part])
            entries = zip(ids, row_hashes(some.keys), some.payloads(range(len(ids))), strict=True)
            total += sum(
                int.from_bytes(hashlib.sha256(ascii(e).encode()).digest()) for e in entries
            )
        return total

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_hash_index": None, "_shared": frozenset(), "_undo": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._refresh()


class _HashIndex:
    """The `ids` of the stored keys by their hashes."""

    def __init__(self) -> None:
        self.ids: dict[bytes, int] = {}
        self._hashes: dict[int, bytes] = {}

    def add(self, ids: list[int], hashes: list[bytes]) -> None:
        self.ids.update(zip(hashes, ids, strict=True))
        self._hashes.update(zip(ids, hashes, strict=True))

    def remove(self, ids: list[int]) -> bool:
        """False if it must be built again: after a cast, several ids may share one key."""
        if len(self.ids) < len(self._hashes):
            return False
        for id_ in ids:
            del self.ids[self._hashes.pop(id_)]
        return True


def row_hashes(rows: Tensor) -> list[bytes]:
    """One hash per row, taken on the host. Adding zero turns -0.0 into 0.0."""
    dtype = compute_dtype(rows.dtype)
    arrays = ((rows[part].to(dtype) + 0).cpu().contiguous().numpy() for part in chunks(*rows.shape))
    return [hashlib.sha256(row).digest() for array in arrays for row in array]


def require_known(ids: Tensor, known: Tensor) -> None:
    if not known.all():
        raise ValueError(
            f"No stored pattern has id {int(ids[~known][0])}: it was never given out, or its "
            "pattern is gone. `memory.ids` lists the current ones."
        )


def _select(columns: Iterable[Any], which: Sequence[int], count: int) -> list[Any]:
    """Some rows of tensors and lists, of which any may be None. All rows are not copied."""
    if len(which) == count and list(which) == list(range(count)):
        return list(columns)
    return [
        column[list(which)] if isinstance(column, Tensor) else column and [column[n] for n in which]
        for column in columns
    ]


def _assign(names: dict[int, Any], ids: list[int], new: Sequence[Label | None]) -> None:
    for id_, name in zip(ids, new, strict=True):
        if name is None:
            names.pop(id_, None)
        else:
            names[id_] = name


def _with_room(column: Tensor, more: int) -> Tensor:
    """A view of the column and `more` rows of zeros after it, in its own storage if they fit."""
    count, form = len(column), column.shape[1:]
    room = column.untyped_storage().nbytes() // column.element_size() - int(column.storage_offset())
    if count and room >= (count + more) * form.numel():
        return column.as_strided((count + more, *form), (form.numel(), 1)[: column.ndim])
    longer = column.new_zeros((max(count + more, int(GROWTH * count)), *form))[: count + more]
    longer[:count] = column
    return longer
