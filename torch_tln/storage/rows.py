"""A tensor as a queue of rows, with amortised O(1) changes at both ends.

The queue is an ordinary contiguous view whose storage has room after it. Whatever part of the
storage is outside the view holds zeros.
"""

from torch import Tensor

GROWTH = 1.5


def extended(rows: Tensor, new: Tensor, in_place: bool) -> Tensor:
    """`rows` followed by a copy of `new`; `in_place` allows it to use the storage of `rows`.

    The view `rows` stays valid and unchanged.
    """
    if len(new) == 0:
        return rows
    count, total = len(rows), len(rows) + len(new)
    width = new.shape[1:].numel()
    room = rows.untyped_storage().nbytes() // rows.element_size() - int(rows.storage_offset())
    if in_place and room >= total * width:
        longer = rows.as_strided((total, *new.shape[1:]), (width, 1)[: new.ndim])
    else:
        longer = rows.new_zeros((max(total, int(GROWTH * count)), *new.shape[1:]))[:total]
        longer[:count] = rows
    longer[count:] = new
    return longer


def without_first(rows: Tensor, count: int) -> Tensor:
    """The rows after the first `count`, in new storage if most of the old would lie idle."""
    return rows[count:].clone() if count > len(rows) - count else rows[count:]
