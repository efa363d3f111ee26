"""The one owner of a memory's state."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from torch_tln._utils.precision import detached_mode
from torch_tln._utils.tracing import is_abstract
from torch_tln._utils.validation import one_of, require_finite
from torch_tln.codec import ENCODERS, Decoder, Encoder, NearestEncoder
from torch_tln.dynamics import CSTLN
from torch_tln.storage.contents import Contents, Rows
from torch_tln.storage.labels import Label
from torch_tln.storage.layout import DTYPES, Layout
from torch_tln.storage.lock import Lock
from torch_tln.storage.rollback import rollback

EMPTY = "The memory is empty. Call store() first."


class Bank:
    """The `contents` of a memory, and the chain, the encoder and the decoder that grow with them.

    It is no module, so none of PyTorch's tools can reach into it. Every change is all or nothing,
    and is one step to whoever reads inside `with bank.lock:`.
    """

    def __init__(self, layout: Layout, network: CSTLN, encoder: Encoder) -> None:
        if layout.metric != "l2" and not isinstance(encoder, NearestEncoder):
            raise ValueError(
                f'metric="{layout.metric}" needs encoder="nearest". With another encoder, scale '
                "the patterns and the cues to length one yourself."
            )
        encoder.attach(network)
        self.lock, self.layout, self.network = Lock(), layout, network
        self.encoder = encoder.to(layout.device, layout.dtype)
        self.decoder = Decoder(network, encoder.keys)
        self.hold(empty(layout))

    @property
    def encoder_name(self) -> str:
        kind = type(self.encoder)
        return next((name for name in ENCODERS if ENCODERS[name] is kind), kind.__name__)

    def require_patterns(self) -> None:
        if len(self.contents) == 0:
            raise ValueError(EMPTY)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Shut the readers out, and undo everything if the block fails or is interrupted."""
        with self.lock.writing(), detached_mode(self.layout.device), self._undoable():
            yield

    def hold(self, contents: Contents) -> None:
        """Take these contents. Call it while `changing`, and then let the encoder catch up."""
        keys, self.contents = contents.keys, contents
        self.layout = Layout(*self.layout[:3], keys.device, keys.dtype, contents.label_type)
        self.network.n, self.decoder.values = len(contents) + 1, contents.values
        self.network.take_after(keys)
        self.encoder.hold(contents.space)

    def store(self, rows: Rows, capacity: int | None) -> Tensor:
        """Store rows, and give the id of each. Call it while `detached_mode`."""
        with (
            self.lock.writing(),
            self.contents.adding(rows, capacity) as (after, ids),
            self._undoable(),
        ):
            self._extend(after)
        return ids

    def rehearse(self, rows: Rows, capacity: int | None) -> None:
        """Raise whatever `store` would, and change nothing."""
        with (
            suppress(_Rehearsed),
            self.changing(),
            self.contents.adding(rows, capacity) as (after, _),
        ):
            self._extend(after)
            raise _Rehearsed

    def update(self, ids: Tensor, values: Tensor | None, labels: list[Label] | None) -> None:
        if len(ids):
            with self.changing():
                self.hold(self.contents.updated(ids, values, labels))

    def forget(self, ids: Tensor) -> None:
        if len(ids):
            with self.changing():
                self.hold(self.contents.without(ids))
                self.encoder.fit(0)

    def convert(self, device: torch.device, dtype: torch.dtype) -> None:
        """Move or cast the rows, while `changing`. The encoder is fitted to rounded keys again."""
        one_of("A memory's dtype", dtype, DTYPES)
        before = self.contents
        if (device, dtype) == (self.layout.device, self.layout.dtype):
            return
        if before.keys.is_meta and device.type != "meta":  # `to_empty`: there are no rows to keep.
            self.hold(empty(self.layout._replace(device=device, dtype=dtype)))
            if len(before):
                self.encoder.fit(0)
            return
        self.hold(
            converted(
                before.ids,
                before.rows,
                before.next_id,
                self.layout._replace(device=device, dtype=dtype),
            )
        )
        if dtype != before.keys.dtype and len(before) and not is_abstract(self.contents.keys):
            with detached_mode(device):
                self.encoder.fit(len(before))

    def mend(self) -> None:
        """Start again from the rows if they and the encoder were changed behind this one's back."""
        if self._torn():
            with self.changing():
                if self._torn():  # The first look may have caught another thread's change midway.
                    stale = self.contents
                    self.hold(converted(stale.ids, stale.rows, stale.next_id, self.layout))
                    self.encoder.fit(0)

    def _undoable(self) -> AbstractContextManager[None]:
        return rollback(self, self.network, self.decoder, *self.encoder.modules())

    def _torn(self) -> bool:
        return self.contents.overwritten or self.encoder.keys is not self.contents.keys

    def _extend(self, after: Contents) -> None:
        before = self.contents
        if after is not before:
            evicted = len(after) - len(before) < after.next_id - before.next_id
            self.hold(after)
            self.encoder.fit(0 if evicted else len(before))

    def __getstate__(self) -> dict[str, Any]:
        """The contents come first, so `mend` notices an encoder that was copied after a change."""
        with self.lock:
            return {"contents": self.contents.shared()} | vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.encoder.keys is self.contents.keys:
            self.hold(self.contents)
        self.mend()


class _Rehearsed(Exception):
    pass


def empty(layout: Layout) -> Contents:
    with torch.inference_mode(False):
        rows = layout.nothing()
        return Contents.of(rows.keys.new_zeros(0, dtype=torch.long), rows, 0, layout.metric)


def converted(ids: Tensor, rows: Rows, next_id: int, layout: Layout) -> Contents:
    """A copy of the rows on the layout's device and in its dtype. It warns of any rounding."""
    device, dtype, rounded = layout.device, layout.dtype, []

    def copy(name: str, old: Tensor) -> Tensor:
        new = old.to(dtype).to(device, copy=old.dtype == dtype).contiguous()
        require_finite(f"The stored {name}", new)
        if loss := rounding(old, new):
            rounded.append(f"{loss} in the stored {name}")
        return new

    values = None if rows.values is None else copy("values", rows.values)
    copies = Rows(copy("keys", rows.keys), values, None if device.type == "meta" else rows.labels)
    after = Contents.of(ids.to(device, copy=True), copies, next_id, layout.metric)
    if rounded:
        warnings.warn(
            f"Casting the memory to {dtype} rounded {', and '.join(rounded)}. It now answers and "
            f"certifies for the rounded ones. To keep them exact, leave it in {rows.keys.dtype}"
            ": cast the other modules one by one, or use autocast.",
            stacklevel=2,
        )
    return after


def rounding(old: Tensor, new: Tensor) -> str | None:
    """How much a cast has changed, in words, or None if it changed nothing."""
    if is_abstract(new) or torch.promote_types(old.dtype, new.dtype) == new.dtype:
        return None
    change = (new.to(old.device).to(old.dtype) - old).abs_()
    count = int(change.count_nonzero())
    return f"{count:,} of {old.numel():,} entries by up to {change.max():.3g}" if count else None
