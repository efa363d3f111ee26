"""One memory across a process group."""

import os
import uuid
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_tln._utils import validation
from torch_tln._utils.module import Conversion, destination
from torch_tln._utils.numerics import cosine
from torch_tln._utils.precision import detached_mode
from torch_tln._utils.tracing import refuse_tracing, uncompiled
from torch_tln._utils.validation import Batch, Data
from torch_tln.certify import Certificate
from torch_tln.distributed import queries
from torch_tln.distributed.peers import Message, Peers
from torch_tln.distributed.proofs import Claim, proved, proved_for_all
from torch_tln.distributed.queries import Query
from torch_tln.distributed.shard import Shard
from torch_tln.dynamics import Chain
from torch_tln.recall.answers import Entries, Neighbours, Recall, labels_or_default, or_default
from torch_tln.recall.direct import rising
from torch_tln.storage import parts
from torch_tln.storage.bank import EMPTY, converted
from torch_tln.storage.contents import Contents, Rows
from torch_tln.storage.header import Header, checked_header
from torch_tln.storage.labels import Labels, kind_of, shaped
from torch_tln.storage.layout import (
    DTYPES,
    Ids,
    Layout,
    as_limits,
    checked_limits,
    require_finite_cues,
)


class ShardedMemory(nn.Module):
    """A memory with the nearest encoder, whose rows are spread evenly over a process group.

    It answers as one `AssociativeMemory` would that was given the ranks' input in rank order, and
    its methods are that class's. All are collective, as are `ids` and `labels`: every rank makes
    each call, from one thread, with an empty batch if it has nothing. Cues get no gradient.

    The rows are not in the state dict, of which tools keep one rank's copy. Use `save` and `load`.

    Args:
        group: By default the whole world, which need not be up yet. Without one there is one rank.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        *,
        value_shape: int | tuple[int, ...] | None = None,
        metric: str = "l2",
        capacity: int | None = None,
        group: "dist.ProcessGroup | None" = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        capacity = None if capacity is None else validation.positive_int("capacity", capacity)
        self.shard = Shard(
            Layout.of(shape, value_shape, metric, device, dtype), capacity, Peers(group)
        )

    def __len__(self) -> int:
        return len(self.shard)

    shape = property(lambda self: self.shard.layout.shape)
    value_shape = property(lambda self: self.shard.layout.value_shape)
    metric = property(lambda self: self.shard.layout.metric)
    capacity = property(lambda self: self.shard.capacity)
    device = property(lambda self: self.shard.layout.device)
    dtype = property(lambda self: self.shard.layout.dtype)

    @property
    def local_ids(self) -> Tensor:
        """The ids of the rows that this rank holds. This is not collective."""
        return self.shard.contents.ids.clone()

    @property
    def ids(self) -> Tensor:
        return self.shard.everyones("ids")[0]

    @property
    def labels(self) -> Tensor | list[str] | None:
        labels = self.shard.everyones("labels")[1]
        return shaped(labels, kind_of(labels), (-1,), self.device) if labels else None

    @uncompiled
    def store(
        self, patterns: Data, values: Data | None = None, *, labels: Labels | None = None
    ) -> Tensor:
        lead: list[int] = []

        def prepare() -> Rows:
            batch, rows = self.shard.layout.rows(patterns, values, labels)
            lead.extend(batch.lead)
            return rows

        with detached_mode(self.device):
            return self.shard.store(prepare).reshape(lead)

    @uncompiled
    def update(self, ids: Ids, *, values: Data | None = None, labels: Labels | None = None) -> None:
        with detached_mode(self.device):
            self.shard.update(partial(self.shard.layout.changes, ids, values, labels))

    @uncompiled
    def forget(self, ids: Ids) -> None:
        with detached_mode(self.device):
            self.shard.forget(lambda: (self.shard.layout.ids(ids).flatten(),))

    @uncompiled
    def forward(
        self,
        cues: Data,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        default: Data | float | None = None,
    ) -> Tensor:
        if self.training and torch.is_grad_enabled() and getattr(cues, "requires_grad", False):
            warnings.warn(
                "A ShardedMemory passes no gradient to its cues; detach them.", stacklevel=2
            )
        batch, _, ids, rows = self._recall("forward", cues, mask, within, keys=False, values=True)
        assert rows.values is not None
        value, found = self.shard.layout.shaped(rows.values, batch), ids.reshape(batch.lead) >= 0
        return self._agreed(lambda: or_default(value, found, default))

    @uncompiled
    def recall(
        self, cues: Data, *, mask: Data | None = None, within: Data | float | None = None
    ) -> Recall:
        batch, seen, ids, rows = self._recall("recall", cues, mask, within, keys=True, values=True)
        assert rows.values is not None
        keys = rows.keys.to(batch.rows.dtype)
        similarity = cosine(batch.rows.detach(), keys if seen is None else keys * seen)
        details = (detail.reshape(batch.lead) for detail in (ids, ids >= 0, similarity))
        return Recall(self.shard.layout.shaped(rows.values, batch), *details)

    @uncompiled
    def classify(
        self,
        cues: Data,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        default: Any = None,
    ) -> Any:
        kind = self.shard.layout.require_labels(len(self))
        batch, _, ids, rows = self._recall("classify", cues, mask, within, keys=False, values=False)
        answer = partial(
            labels_or_default, rows.labels, kind, ids.reshape(batch.lead) >= 0, default
        )
        return self._agreed(answer)

    @uncompiled
    def search(self, cues: Data, k: int, *, mask: Data | None = None) -> Neighbours:
        batches: list[Batch] = []

        def ask() -> Query:
            return self._query(batches, cues, mask, torch.inf)._replace(
                k=validation.positive_int("k", k)
            )

        with detached_mode(self.device):
            _, found, _ = queries.nearest(self.shard, ask, "search")
        results = found.ids, rising(found.distances)
        return Neighbours(*(result.reshape(*batches[0].lead, k) for result in results))

    @uncompiled
    def lookup(self, ids: Ids) -> Entries:
        layout = self.shard.layout
        rows = self.shard.fetch(lambda: layout.ids(ids).flatten(), True, True, "lookup")
        assert rows.values is not None
        lead, kind = layout.ids(ids).shape, layout.label_type
        label = None if kind is None else shaped(rows.labels or [], kind, lead, layout.device)
        value = rows.values.reshape((*lead, *layout.value_form)).clone()
        return Entries(rows.keys.reshape(*lead, *layout.shape), value, label)

    @uncompiled
    def certify(
        self,
        cues: Data | None = None,
        *,
        method: str | None = None,
        norm: float = 2,
        mask: Data | None = None,
        within: Data | float | None = None,
        keep: str = "index",
    ) -> Certificate:
        """Without cues, all ranks give the same options, and each gets every pattern's radius."""
        claim = Claim(method, norm, keep)
        batches: list[Batch] = []

        def ask(cues: Data) -> Query:
            claim.check(self.shard)
            return self._query(batches, cues, mask, within)

        with detached_mode(self.device):
            if cues is not None:
                query, ids, everyone = queries.located(self.shard, partial(ask, cues), "certify")
                radius = proved(self.shard, claim, query, ids, everyone)
                return claim.certificate(radius, ids).reshaped(batches[0].lead, ids)
            radius, ids = proved_for_all(self.shard, claim, ask)
        return claim.certificate(radius, ids)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a folder that all ranks can see. If any rank fails, an earlier save stays whole."""
        shard, rank = self.shard, self.shard.peers.rank
        named = shard.exchange(lambda: (Path(path).expanduser(), uuid.uuid4().hex), "save")
        (folder, save), layout = named[0], shard.layout
        if any(other != folder for other, _ in named):
            raise ValueError(f"The ranks gave different paths. Give all of them {folder}.")
        form = layout.shape, layout.value_shape, "nearest", shard.capacity
        header = Header(*form, **vars(Chain()), next_id=shard.next_id, metric=layout.metric)
        written = shard.exchange(lambda: (parts.write(folder, save, rank, header, shard.contents),))
        listing = [part for (own,) in written for part in own]
        self._agreed(
            lambda: None if rank else parts.commit(folder, save, header, layout.nothing(), listing)
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        group: "dist.ProcessGroup | None" = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Read what any number of ranks saved, or an `AssociativeMemory`'s file."""
        peers, loaded = Peers(group), []

        def read() -> Message:
            state, counts = parts.read(Path(path).expanduser(), peers.rank, peers.size)
            header, keys = checked_header(state), state["keys"]
            if header.encoder != "nearest":
                raise ValueError(
                    f"{path} has the {header.encoder} encoder, and only the nearest one is "
                    "sharded. Load it as an AssociativeMemory, and store its keys here."
                )
            options: dict[str, Any] = {
                name: getattr(header, name) for name in ("value_shape", "metric", "capacity")
            }
            memory = cls(header.shape, **options, group=group, device=device, dtype=keys.dtype)
            values = None if header.value_shape is None else state["values"].to(memory.device)
            rows = Rows(keys.to(memory.device), values, header.labels)
            contents = Contents.of(
                state["ids"].to(memory.device), rows, header.next_id, header.metric
            )
            loaded.append((memory, contents.shared()))  # Its storage may be the mapped file.
            return (counts, header.next_id), contents.label_type

        with detached_mode(torch.device("cpu")):
            reports = peers.exchange(read, torch.device("cpu"), "load")
        if any(report[0] != reports[0][0] for report in reports):
            raise ValueError(f"The ranks read different memories at {path}. Give all the same one.")
        (memory, contents), kind = loaded[0], next((kind for _, kind in reports if kind), None)
        counts, next_id = reports[0][0]
        memory.shard.take(contents, counts, next_id, kind)
        return memory

    def get_extra_state(self) -> Tensor:
        """All that the state dict holds: enough to notice that the rows were not loaded with it."""
        return torch.tensor(
            [len(self), self.shard.next_id],
            device="cpu" if self.device.type == "meta" else self.device,
        )

    def set_extra_state(self, state: Tensor) -> None:
        if state.tolist() != self.get_extra_state().tolist():
            raise RuntimeError(
                f"This state dict goes with a ShardedMemory of {int(state[0])} patterns, but does "
                "not hold them. Call save() beside each checkpoint, and put ShardedMemory.load() "
                "in its place before loading the state dict."
            )

    def extra_repr(self) -> str:
        here = len(self.shard.contents)
        return f"shape={self.shape}, stored={len(self)}, here={here}, dtype={self.dtype}"

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        shard, contents = self.shard, self.shard.contents
        device, dtype = destination(fn, contents.keys)
        if (device, dtype) != (self.device, self.dtype):
            validation.one_of("A memory's dtype", dtype, DTYPES)
            layout = shard.layout._replace(device=device, dtype=dtype)
            with detached_mode(device):
                shard.contents = converted(contents.ids, contents.rows, contents.next_id, layout)
            shard.layout = layout
        return self

    def _query(
        self, batches: list[Batch], cues: Data, mask: Data | None, within: Data | float | None
    ) -> Query:
        """This rank's checked question. The cues' batch is added to `batches`."""
        refuse_tracing()
        batch, seen = self.shard.layout.cues(cues, mask)
        require_finite_cues(batch.rows)
        if (limits := as_limits(within)) is not None:
            limits = checked_limits(limits, len(self))
        elif len(self) == 0:
            raise ValueError(EMPTY)
        batches.append(batch)
        return Query(batch.rows.detach(), seen, 1 if seen is None else 2, limits)

    def _recall(
        self,
        call: str,
        cues: Data,
        mask: Data | None,
        within: Data | float | None,
        keys: bool,
        values: bool,
    ) -> tuple[Batch, Tensor | None, Tensor, Rows]:
        batches: list[Batch] = []
        with detached_mode(self.device):
            ask = partial(self._query, batches, cues, mask, within)
            query, ids, _ = queries.located(self.shard, ask, call)
            return batches[0], query.mask, ids, self.shard.fetch(lambda: ids, keys, values)

    def _agreed(self, work: Callable[[], Any]) -> Any:
        """What `work` gives on this rank, unless it refuses on any."""
        results: list[Any] = []

        def run() -> Message:
            results.append(work())
            return ()

        self.shard.exchange(run)
        return results[0]
