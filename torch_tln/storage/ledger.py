"""Recognise a pattern that is stored already, in O(1)."""

import hashlib
from typing import NamedTuple

from torch import Tensor

from torch_tln._utils.numerics import chunks, compute_dtype


def digests(rows: Tensor) -> list[bytes]:
    """One hash per row, taken on the host. Adding zero turns -0.0 into 0.0."""
    dtype = compute_dtype(rows.dtype)
    arrays = ((rows[part].to(dtype) + 0).cpu().contiguous().numpy() for part in chunks(*rows.shape))
    return [hashlib.sha256(row).digest() for array in arrays for row in array]


class Plan(NamedTuple):
    """What storing a batch one pattern at a time would do.

    The batch's rows `fresh` are appended. Each of its patterns is then at `positions`, and the
    first `evicted` rows have to leave.
    """

    fresh: list[int]
    positions: list[int]
    evicted: int


def planned(batch: list[bytes], known: dict[bytes, int], count: int, capacity: int | None) -> Plan:
    """For a batch of hashes, of which those `known` are at these places among `count` rows."""
    known, fresh, positions, total, evicted = dict(known), [], [], count, 0
    for row, digest in enumerate(batch):
        if known.get(digest, -1) < evicted:
            fresh.append(row)
            known[digest], total = total, total + 1
            evicted = max(0, total - (capacity or total))
        positions.append(known[digest])
    return Plan(fresh, positions, evicted)


class Ledger:
    """The id of each stored key, by the key's hash."""

    def __init__(self, keys: Tensor, ids: Tensor) -> None:
        self._ids = dict(zip(digests(keys), ids.tolist(), strict=True))

    def known(self, batch: list[bytes]) -> dict[bytes, int]:
        """The ids of those hashes that are stored."""
        return {digest: self._ids[digest] for digest in batch if digest in self._ids}

    def record(self, added: dict[bytes, int], keys: Tensor, ids: Tensor) -> None:
        """Note the new patterns, and drop the evicted `keys` with their `ids`."""
        self._ids.update(added)
        if len(keys):
            for digest, id_ in zip(digests(keys), ids.tolist(), strict=True):
                if self._ids.get(digest) == id_:
                    del self._ids[digest]
