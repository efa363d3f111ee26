"""The rules of `store` and `update`, for any table: repeated keys, capacity and labels.

They only plan and refuse. A memory's state then carries the plan out.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch_tln.memory.labels import Label, require_type
from torch_tln.memory.table import Payload, Table, Update, row_hashes

#: What a key that is stored already does.
DUPLICATES = ("merge", "keep", "replace")

KEEP_BOTH = 'build the memory with encoder="nearest" and duplicates="keep"'


class Incoming(NamedTuple):
    """A batch of `count` patterns to store, described without its numbers.

    `hashes` are those of its keys, or None if equal keys need not be found. `payloads` gives those
    of some of its rows.
    """

    count: int  # type: ignore[assignment]
    hashes: list[bytes] | None
    labels: list[Label] | None
    payloads: Callable[[list[int]], list[Payload]]


class StorePlan(NamedTuple):
    """What storing a batch one pattern at a time would do.

    Attributes:
        ids: The id of each of its rows.
        added: Those of its rows that are new, and are still there at the end.
        removed: The ids of the stored patterns that are evicted or replaced.
        next_id: The table's next id afterwards.
    """

    ids: list[int]
    added: list[int]
    removed: list[int]
    next_id: int


def plan_store(table: Table, batch: Incoming, duplicates: str, capacity: int | None) -> StorePlan:
    """Plan a store, or refuse it."""
    count, next_id = len(table), table.next_id
    if count and batch.count:
        require_type(table.label_type, batch.labels)
    limit = capacity or count + batch.count
    excess = min(count, count + batch.count - limit)
    queue = deque(table.oldest_ids(excess) if excess > 0 else ())
    known: dict[Any, int] = {} if batch.hashes is None else table.find_hashes(batch.hashes)
    ids, merged, gone = [], [], set()
    first_row: dict[int, int] = {}
    for row, key in enumerate(batch.hashes or range(batch.count)):
        if (old := known.get(key)) is not None and old not in gone:
            if duplicates == "merge":
                ids.append(old)
                merged.append(row)
                continue
            gone.add(old)
        ids.append(next_id)
        queue.append(next_id)
        known[key], first_row[next_id] = next_id, row
        next_id += 1
        while count + len(first_row) - len(gone) > limit:
            gone.add(queue.popleft())
    if merged:
        _require_same_payloads(table, batch, {row: ids[row] for row in merged}, first_row)
    added = [row for id_, row in first_row.items() if id_ not in gone]
    return StorePlan(ids, added, sorted(gone - first_row.keys()), next_id)


def plan_update(table: Table, change: Update, duplicates: str) -> tuple[Update, list[bytes] | None]:
    """The change with only the last row of each id, and the hashes of its keys; or refuse it."""
    last = {id_: row for row, id_ in enumerate(change.ids.tolist())}
    change = change.select(list(last.values()))
    if change.labels and len(last) < len(table):
        require_type(table.label_type, change.labels)
    if change.keys is None or duplicates == "keep":
        return change, None
    hashes = row_hashes(change.keys)
    owners = {} if len(last) == len(table) else table.find_hashes(hashes)
    owners = {key: id_ for key, id_ in owners.items() if id_ not in last}
    for key, id_ in zip(hashes, last, strict=True):
        if owners.setdefault(key, id_) != id_:
            raise ValueError(
                f"This would give ids {owners[key]} and {id_} the same key. forget() one of them "
                f"first, or {KEEP_BOTH}."
            )
    return change, hashes


def _require_same_payloads(
    table: Table, batch: Incoming, merged: dict[int, int], first_row: dict[int, int]
) -> None:
    """Each of the `merged` rows must agree with its id, which is stored or has a `first_row`."""
    new: Sequence[int] = sorted(first_row.keys() & merged.values())
    payloads = table.payloads(sorted(set(merged.values()) - first_row.keys()))
    payloads.update(zip(new, batch.payloads([first_row[id_] for id_ in new]), strict=True))
    for (row, id_), given in zip(merged.items(), batch.payloads(list(merged)), strict=True):
        if given == payloads[id_]:
            continue
        what = "value" if given[0] != payloads[id_][0] else "label"
        if id_ in first_row:
            raise ValueError(
                f"Rows {first_row[id_]} and {row} of this batch have the same key, but a different "
                f'{what}. To store both, {KEEP_BOTH}. With "replace", the last one counts.'
            )
        raise ValueError(
            f"Pattern {row} is stored already with a different {what} (id {id_}). Use update() to "
            f"give it a new one. To store both, {KEEP_BOTH}."
        )
