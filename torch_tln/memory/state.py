"""The one owner of a memory's table, index and encoder."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, Protocol

import torch
from torch import Tensor

from torch_tln._utils.numerics import wait_for
from torch_tln._utils.precision import detached_mode
from torch_tln._utils.torch_compat import REGISTRIES
from torch_tln._utils.tracing import is_abstract
from torch_tln._utils.validation import one_of, require_finite
from torch_tln.codec import ENCODERS, Decoder, Encoder
from torch_tln.dynamics import CSTLN
from torch_tln.memory.changes import DUPLICATES, Incoming, plan_store, plan_update
from torch_tln.memory.layout import DTYPES, Layout
from torch_tln.memory.lock import ReadWriteLock
from torch_tln.memory.recomputation import RecomputationGuard
from torch_tln.memory.table import LocalTable, Rows, Table, Update, row_hashes
from torch_tln.search.index import Index, LocalIndex


class State(Protocol):
    """What the rules of recall and of certificates read. A sharded memory has one too."""

    @property
    def layout(self) -> Layout: ...
    @property
    def table(self) -> Table: ...
    @property
    def index(self) -> Index: ...
    @property
    def encoder(self) -> Encoder: ...
    @property
    def duplicates(self) -> str: ...


class MemoryState:
    """A `table`, its `index`, and the chain, the encoder and the decoder that grow with them.

    It is no module, so none of PyTorch's tools can reach into it. Read it inside `with read():`,
    and change it inside `with transaction():`, which is all or nothing.
    """

    def __init__(self, layout: Layout, network: CSTLN, encoder: Encoder, duplicates: str) -> None:
        one_of("duplicates", duplicates, DUPLICATES)
        if layout.metric.embeds and not encoder.finds_nearest:
            raise ValueError(
                f'metric="{layout.metric.name}" needs encoder="nearest". With another encoder, '
                "scale the patterns and the cues to length one yourself."
            )
        if duplicates == "keep" and not encoder.finds_nearest:
            raise ValueError(
                'duplicates="keep" needs encoder="nearest", because no other encoder can give '
                "equal keys different attractors."
            )
        if vars(encoder).get("network") is not network:
            encoder.attach(network)
        self.layout, self.network, self.duplicates = layout, network, duplicates
        self.lock, self.guard = ReadWriteLock(), RecomputationGuard()
        self.encoder = encoder.to(layout.device, layout.dtype)
        self.decoder = Decoder(network, encoder.keys)
        self.replace(empty_table(layout))

    @property
    def encoder_name(self) -> str:
        kind = type(self.encoder)
        return next((name for name in ENCODERS if ENCODERS[name] is kind), kind.__name__)

    def read(self, compiled: bool = False) -> AbstractContextManager[None]:
        """Hold changes off. `compiled` says that an operator of a compiled graph is asking."""
        self.guard.note_query(compiled)
        return self.lock

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Shut the readers out, and undo everything if the block fails or is interrupted."""
        with self.lock.writing(), detached_mode(self.layout.device):
            table, index = self.table, self.index
            table.commit()  # An interrupt may have come just before the last one.
            wait_for(table.keys)
            try:
                with rollback(
                    self, table, index, self.network, self.decoder, *self.encoder.modules()
                ):
                    yield
            except BaseException:
                if table.undo():
                    index.reset()
                raise
            finally:
                wait_for(self.table.keys)
            table.commit()

    # The changes below must run in a transaction.

    def store(self, rows: Rows, capacity: int | None) -> list[int]:
        """Store rows, and give the id of each."""
        self.guard.check_change()
        hashes = None if self.duplicates == "keep" else row_hashes(rows.keys)
        batch = Incoming(len(rows.keys), hashes, rows.labels, rows.payloads)
        plan, kept = plan_store(self.table, batch, self.duplicates, capacity), len(self.table)
        if plan.added:
            if plan.removed:
                self.remove(self.table.ids.new_tensor(plan.removed))
            ids = [plan.ids[row] for row in plan.added]
            self.append(ids, rows.select(plan.added), hashes and [hashes[n] for n in plan.added])
            self.encoder.fit(0 if plan.removed else kept)
        return plan.ids

    def update(self, change: Update) -> None:
        if len(change.ids):
            self.table.rows_of(change.ids)
            self.write(*plan_update(self.table, change, self.duplicates))
            if change.keys is not None:
                self.encoder.fit(0)

    def forget(self, ids: Tensor) -> None:
        if len(ids):
            self.remove(ids)
            self.encoder.fit(0)

    def append(self, ids: list[int], rows: Rows, hashes: list[bytes] | None) -> None:
        self.table.append(ids, rows, hashes)
        self._follow_table()

    def write(self, change: Update, hashes: list[bytes] | None) -> None:
        rows = self.table.rows_of(change.ids)
        self.table.update(rows, change, hashes)
        if change.keys is not None:
            self.index.rewrite(rows, self.table.points)
        self._follow_table()

    def remove(self, ids: Tensor) -> None:
        """Only the nearest encoder can do with holes. For the others, row m is attractor m."""
        rows = self.table.rows_of(ids).unique()
        dropped = self.table.remove(rows, allow_holes=self.encoder.finds_nearest)
        if dropped is None:
            self.index.reset()
        else:
            self.index.erase(rows)
        self._follow_table(dropped or 0)

    def replace(self, table: LocalTable) -> None:
        """Take another table. The encoder must then catch up with it."""
        self.table, self.index = table, LocalIndex(table.metric, table.keys, table.points)
        self.layout = self.layout._replace(device=table.keys.device, dtype=table.keys.dtype)
        self.network.take_after(table.keys)
        self._follow_table()

    def convert(self, device: torch.device, dtype: torch.dtype) -> None:
        """Move or cast the rows. The encoder is fitted to rounded keys again."""
        one_of("A memory's dtype", dtype, DTYPES)
        before, layout = self.table, self.layout._replace(device=device, dtype=dtype)
        if layout == self.layout:
            return
        if before.keys.is_meta and device.type != "meta":  # `to_empty`: there are no rows to keep.
            self.replace(empty_table(layout))
            if len(before):
                self.encoder.fit(0)
            return
        self.replace(self._copy_table(layout))
        if dtype != before.keys.dtype and len(before) and not is_abstract(self.table.keys):
            with detached_mode(device):
                self.encoder.fit(len(before))

    # These start their own transactions.

    def dry_run(self, rows: Rows, capacity: int | None) -> None:
        """Raise whatever `store` would, and change nothing."""
        with suppress(_DryRun), self.transaction():
            self.store(rows, capacity)
            raise _DryRun

    def resync(self) -> None:
        """Derive everything from the rows again, if somebody else has changed the keys."""
        if self._is_stale():
            with self.transaction():
                if self._is_stale():  # The first check may have met another thread's change.
                    self.replace(self._copy_table(self.layout))
                    self.encoder.fit(0)

    def _is_stale(self) -> bool:
        return self.table.was_overwritten() or vars(self.encoder)["keys"] is not self.table.keys

    def _copy_table(self, layout: Layout) -> LocalTable:
        table = self.table
        return copied_table(table.without_holes(table.ids), table.get(), table.next_id, layout)

    def _follow_table(self, dropped: int = 0) -> None:
        table = self.table
        self.guard.note_change()
        self.index.follow(table.keys, table.points, table.alive, dropped)
        self.network.n = len(table) + 1
        self.decoder._hold(table.values, table.alive)
        self.encoder._hold(self.index)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """After `deepcopy`. The encoder may have been copied earlier, before another change."""
        vars(self).update(state, guard=RecomputationGuard())
        if vars(self.encoder)["keys"] is self.table.keys:
            self._follow_table()
        self.resync()


class _DryRun(Exception):
    pass


@contextmanager
def rollback(*owners: object) -> Iterator[None]:
    """Restore the attributes of these objects and modules if the block fails or is interrupted.

    Tensors are not copied, so the block must replace them and not write into them.
    """
    saved = [
        (now, now | {name: now[name].copy() for name in REGISTRIES if name in now})
        for now in map(vars, owners)
    ]
    try:
        yield
    except BaseException:
        for now, before in saved:
            now.update(before)
            for name in now.keys() - before.keys():
                del now[name]
        raise


def empty_table(layout: Layout) -> LocalTable:
    with torch.inference_mode(False):
        rows = layout.no_rows()
        return LocalTable(layout.metric, rows.keys.new_zeros(0, dtype=torch.long), rows, 0)


def copied_table(ids: Tensor, rows: Rows, next_id: int, layout: Layout) -> LocalTable:
    """A table of copies on the layout's device and in its dtype. It warns of any rounding."""
    device, dtype, rounded = layout.device, layout.dtype, []

    def copy(name: str, old: Tensor) -> Tensor:
        new = old.to(dtype).to(device, copy=old.dtype == dtype).contiguous()
        require_finite(f"The stored {name}", new)
        if loss := describe_rounding(old, new):
            rounded.append(f"{loss} in the stored {name}")
        return new

    values = None if rows.values is None else copy("values", rows.values)
    copies = Rows(copy("keys", rows.keys), values, None if device.type == "meta" else rows.labels)
    layout.metric.validate(copies.keys)
    table = LocalTable(layout.metric, ids.to(device, copy=True), copies, next_id)
    if rounded:
        warnings.warn(
            f"Casting the memory to {dtype} rounded {', and '.join(rounded)}. It now answers and "
            f"certifies for the rounded ones. To keep them exact, leave it in {rows.keys.dtype}"
            ": cast the other modules one by one, or use autocast.",
            stacklevel=2,
        )
    return table


def describe_rounding(old: Tensor, new: Tensor) -> str | None:
    """How much a cast has changed, in words, or None if it changed nothing."""
    if is_abstract(new) or torch.promote_types(old.dtype, new.dtype) == new.dtype:
        return None
    change = (new.to(old.device).to(old.dtype) - old).abs_()
    count = int(change.count_nonzero())
    return f"{count:,} of {old.numel():,} entries by up to {change.max():.3g}" if count else None
