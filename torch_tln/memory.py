"""The associative memory."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torch_tln._utils import validation
from torch_tln._utils.numerics import to_float64
from torch_tln._utils.precision import detached_mode, exact_products
from torch_tln._utils.tracing import refuse_tracing, uncompiled, unwrap
from torch_tln._utils.validation import Batch, Data
from torch_tln.certify import Certificate, Failure, failure
from torch_tln.certify.guarantee import guarantee, require_options
from torch_tln.codec import ENCODERS, Encoder
from torch_tln.dynamics import CSTLN
from torch_tln.dynamics.solver import SolverLike
from torch_tln.recall import direct
from torch_tln.recall.answers import (
    Entries,
    Neighbours,
    Recall,
    labels_or_default,
    number_or_default,
    or_default,
)
from torch_tln.recall.asking import AskingModule
from torch_tln.storage import files, parts
from torch_tln.storage.bank import Bank
from torch_tln.storage.contents import Rows
from torch_tln.storage.distributed import gathered
from torch_tln.storage.header import Header
from torch_tln.storage.labels import Labels, shaped
from torch_tln.storage.layout import Ids, Layout, as_limits, checked_limits, require_finite_cues


class FragileMemoryWarning(UserWarning):
    """The certified radii have collapsed, so a little noise will break a recall."""


class AssociativeMemory(AskingModule):
    """Stores patterns one at a time, restores them from noisy or partial cues, and proves how much
    noise each survives.

    Args:
        shape: The shape of one pattern, or its size.
        value_shape: If given, each pattern is a key that maps to a value of this shape.
        encoder: `"pinv"`, the paper's, for linearly independent patterns; `"cone"`, which is
            trained for wide basins; `"nearest"` for any number of any patterns; or an `Encoder` of
            your own.
        metric: `"l2"`, or with the nearest encoder `"cosine"`, whose distance is 1 - cos.
        capacity: If given, the oldest pattern leaves when a new one needs its place.
        epsilon, delta, c: The chain's parameters; see `CSTLN`.
        sync: While a process group is up, `store`, `update` and `forget` are collective: all ranks
            must call them, and all get every rank's change. False keeps the memory to this process.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        *,
        value_shape: int | tuple[int, ...] | None = None,
        encoder: str | Encoder = "pinv",
        metric: str = "l2",
        capacity: int | None = None,
        epsilon: float = 0.9,
        delta: float = 2.0,
        c: float = 1.0,
        sync: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not isinstance(encoder, Encoder):
            validation.one_of("encoder, unless it is a torch_tln.Encoder,", encoder, ENCODERS)
            encoder = ENCODERS[encoder]()
        layout = Layout.of(shape, value_shape, metric, device, dtype)
        network = CSTLN(1, epsilon=epsilon, delta=delta, c=c, device=device, dtype=dtype)
        capacity = None if capacity is None else validation.positive_int("capacity", capacity)
        super().__init__(Bank(layout, network, encoder), capacity, sync)
        self._warned = False

    @uncompiled
    def store(
        self, patterns: Data, values: Data | None = None, *, labels: Labels | None = None
    ) -> Tensor:
        """Store patterns [..., *shape], all or none, and give their ids [...].

        Ids count up from 0 and never change or return. A pattern stored already gives its old id.
        `labels` are integers or strings: one for each pattern, or one for all.
        """
        refuse_tracing()
        lead: list[int] = []

        def prepare() -> Rows:
            batch, rows = self.own_bank.layout.rows(patterns, values, labels)
            lead.extend(batch.lead)
            self._scales.look("the new ones", patterns, rows.keys, self._bank.contents.keys)
            return rows

        with detached_mode(self.device):
            columns, own = gathered(self, prepare)
            ids = self._bank.store(Rows(*columns), self.capacity)[own].reshape(lead)
            with self._bank.lock:
                weakness = None if self._warned else self.encoder.weakness()
        if weakness:
            self._warned = True
            warnings.warn(weakness, FragileMemoryWarning, stacklevel=3)
        return ids

    @uncompiled
    def update(self, ids: Ids, *, values: Data | None = None, labels: Labels | None = None) -> None:
        """Give stored patterns new values or labels. Their ids, keys and radii stay."""
        with detached_mode(self.device):
            changes, _ = gathered(self, lambda: self.own_bank.layout.changes(ids, values, labels))
            self._bank.update(*changes)

    @uncompiled
    def forget(self, ids: Ids) -> None:
        """Remove these patterns without trace. The others keep their ids."""
        with detached_mode(self.device):
            (wanted,), _ = gathered(
                self, lambda: (unwrap(self.own_bank.layout.ids(ids)).flatten(),)
            )
            self._bank.forget(wanted)

    def consolidate(self, *, progress: bool = True) -> bool:
        """Retrain the encoder for the largest certified radii, and say whether it changed.

        The old encoder stays if training is interrupted or would not raise the smallest radius.
        """
        with self.own_bank.changing():
            self._bank.require_patterns()
            return self.encoder.consolidate(progress)

    def forward(
        self,
        cues: Data,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        default: Data | float | None = None,
    ) -> Tensor:
        """The stored value for each cue, bit for bit; `default` or zeros where it recalls nothing.

        In training mode, cues that need a gradient get that of a soft nearest-key recall. `default`
        broadcasts against the answers, and passes its own gradient on.
        """
        if mask is within is default is None and (value := self._usual_recall(cues)) is not None:
            return value
        value, position = self._recall(cues, mask, within, False)
        value = self._for_fsdp(cues, value)
        return value if default is None else or_default(value, position >= 0, default)

    def recall(
        self,
        cues: Data,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        solver: SolverLike | None = None,
    ) -> Recall:
        """Recall with all the details.

        Args:
            cues: [..., *shape].
            mask: True where a cue was observed: one for all cues, or one per cue.
            within: A cue that is further than this from its recalled key is a stranger, and recalls
                nothing. It is one distance, or one per stored pattern in the order of `ids`.
            solver: Asks for a plain torchdiffeq solve: a method's name, a `Solver`, or a dict of
                its fields.
        """
        value, index, similarity = self._recall(cues, mask, within, True, solver)
        return Recall(value, index, index >= 0, similarity)

    def classify(
        self,
        cues: Data,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        default: Any = None,
    ) -> Any:
        """The recalled labels: a tensor [...] of integers, or lists of strings nested like that.

        A cue that recalls nothing gets `default`, or else -1 among integers and None among strings.
        """
        if self._must_leave_graph(self._bank.layout.label_type is not int):
            options = {"mask": mask, "within": within, "default": default}
            return torch.compiler.disable(self.classify)(cues, **options)
        bank, lock = self._open()
        with lock:
            kind = bank.layout.label_type or bank.layout.require_labels(len(bank.contents))
            batch, seen = self._cues(bank, cues, mask)
            inputs = [batch.rows, seen, as_limits(within)]
            results = self._ask("classify", bank, inputs, [(torch.long,)] * 2)
            ids, numbers = self._sent_to(cues, *(result.reshape(batch.lead) for result in results))
            if kind is int:
                return number_or_default(numbers, ids >= 0, default)
            return labels_or_default(bank.contents.labels_of(ids), kind, ids >= 0, default)

    def search(self, cues: Data, k: int, *, mask: Data | None = None) -> Neighbours:
        """The `k` nearest keys, exactly and with any encoder; the oldest first among equals."""
        if self._must_leave_graph():
            return torch.compiler.disable(self.search)(cues, k, mask=mask)
        k, (bank, lock) = validation.positive_int("k", k), self._open()
        with lock:
            batch, seen = self._cues(bank, cues, mask)
            like = [(torch.long, k), (batch.rows.dtype, k)]
            results = self._ask("search", bank, [batch.rows, seen], like, k)
        return Neighbours(*self._sent_to(cues, *(r.reshape(*batch.lead, k) for r in results)))

    def lookup(self, ids: Ids) -> Entries:
        """What is stored under `ids` [...], without copying the rest. Id -1 gives blanks."""
        if self._must_leave_graph(self._bank.layout.label_type is str):
            return torch.compiler.disable(self.lookup)(ids)
        bank, lock = self._open()
        with lock:
            layout = bank.layout
            wanted, forms = layout.ids(ids), (layout.shape, layout.value_form, ())
            like = [*((layout.dtype, math.prod(form)) for form in forms[:2]), (torch.long,)]
            results = self._ask("lookup", bank, [wanted.flatten()], like)
            shapes = [wanted.shape + torch.Size(form) for form in forms]
            key, value, label = self._sent_to(ids, *map(torch.reshape, results, shapes))
            if layout.label_type is str:
                label = shaped(bank.contents.labels_of(wanted), str, wanted.shape, key.device)
        return Entries(key, value, None if layout.label_type is None else label)

    def trajectory(self, cues: Data, times: Data, *, solver: SolverLike | None = None) -> Tensor:
        """The network's states [T, ..., n] at `times` [T], from the cues' targets."""
        bank = self.bank
        with bank.lock, exact_products(bank.layout.device):
            bank.require_patterns()
            batch, _ = bank.layout.cues(cues)
            require_finite_cues(batch.rows)
            start = bank.encoder(batch.rows).reshape(*batch.lead, bank.network.n)
            return bank.network.trajectory(start, times, solver=solver)

    @uncompiled
    def certify(
        self,
        cues: Data | None = None,
        *,
        method: str | None = None,
        norm: float = 2,
        domain: str = "slab",
        mask: Data | None = None,
        within: Data | float | None = None,
        keep: str = "index",
    ) -> Certificate:
        """A radius of noise that provably does no harm, per stored pattern or per cue.

        Args:
            method: `"cone"`, `"lp"` (Theorem 4), `"sdp"` (Theorem 1), or `"best"`, the largest that
                applies. The default is `"cone"` for the cone encoder and `"lp"` for the others.
            norm: 1, 2 or `math.inf`. Under either metric it measures noise that is added to a cue.
            domain: For the SDP, `"slab"` or the paper's `"ellipsoid"`.
            mask: Certifies a recall with this mask, for the nearest encoder.
            within: Certifies a recall with this limit, so also that the cue is not rejected.
            keep: What the noise cannot change: the `"index"`, or only the `"label"`.
        """
        limits = as_limits(within)
        with self._examining(cues, mask, limits) as (bank, batch, seen, position):
            contents = bank.contents
            require_options(keep, bool(contents.labels) or len(contents) == 0)
            if len(contents) == 0:  # With `within`, every cue is a stranger.
                nothing = torch.zeros_like(batch.rows[:, 0])
                return Certificate(nothing, position, None, None, {}).reshaped(batch.lead, position)
            options = bank.encoder.certificate if method is None else method, norm, domain
            classes = contents.classes() if keep == "label" else None
            limits = None if limits is None else to_float64(checked_limits(limits, len(contents)))
            proof = guarantee(bank.encoder, batch.rows, position, options, seen, classes, limits)
            return proof.reshaped(batch.lead, contents.ids_at(position))

    @uncompiled
    def find_failure(self, cues: Data | None = None, *, norm: float = 2) -> Failure:
        """Search for the smallest noise that really changes a recall: the bound from above."""
        with self._examining(cues, None, None) as (bank, batch, _, position):
            radius, noise = failure.find_failure(bank.encoder, batch.rows, position, norm)
        return Failure(radius.reshape(batch.lead), noise.reshape(*batch.lead, *batch.form))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file. If that fails, a file already at `path` stays whole."""
        files.write(path, self.state_dict())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        encoder: Encoder | None = None,
        sync: bool = True,
        device: torch.device | str | None = None,
    ) -> Self:
        """Read what `save` wrote, or the folder of a `ShardedMemory`.

        If the memory had an encoder of your own, pass a new one of that kind.
        """
        state, _ = parts.read(Path(path).expanduser())
        header = Header.read(state["header"])
        if encoder is None and header.encoder not in ENCODERS:
            raise ValueError(f"{path} was saved with a {header.encoder}; pass one as `encoder`.")
        # A subclass need not know of a metric that it never used.
        metric: dict[str, Any] = {} if header.metric == "l2" else {"metric": header.metric}
        memory = cls(
            header.shape,
            value_shape=header.value_shape,
            encoder=header.encoder if encoder is None else encoder,
            capacity=header.capacity,
            sync=sync,
            device=device,
            dtype=state["keys"].dtype,
            **metric,
        )
        memory.load_state_dict(state)
        return memory

    def extra_repr(self) -> str:
        metric = None if self.metric == "l2" else self.metric
        optional = {"value_shape": self.value_shape, "metric": metric, "capacity": self.capacity}
        given = "".join(
            f", {name}={value!r}" for name, value in optional.items() if value is not None
        )
        return f"shape={self.shape}, stored={len(self)}{given}, dtype={self.dtype}"

    @contextmanager
    def _examining(
        self, cues: Data | None, mask: Data | None, within: Tensor | None
    ) -> Iterator[tuple[Bank, Batch, Tensor | None, Tensor]]:
        """What to certify or attack, its mask, and the attractor that each should reach."""
        refuse_tracing()
        bank = self.bank
        with bank.lock, detached_mode(bank.layout.device):
            keys = bank.contents.keys
            if cues is None:
                bank.require_patterns()
                batch, seen = bank.layout.cues(keys.view(len(keys), *self.shape), mask)
                yield bank, batch, seen, torch.arange(len(keys), device=keys.device)
            else:
                batch, seen = self._cues(
                    bank, unwrap(validation.as_tensor("The cues", cues)).detach(), mask
                )
                yield bank, batch, seen, direct.locate(bank, batch.rows, seen, within)
