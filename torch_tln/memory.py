"""The associative memory."""

import os
import warnings
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_tln import _inputs
from torch_tln._inputs import Batch, Data
from torch_tln._numerics import (
    compute_dtype,
    exact_products,
    is_abstract,
    uncompiled,
    updating,
)
from torch_tln.certify import Certificate, Failure, certificate, failure
from torch_tln.codec import ENCODERS, Encoder
from torch_tln.dynamics import CSTLN
from torch_tln.dynamics.solver import SolverLike
from torch_tln.search.soft import soft_recall, straight_through
from torch_tln.search.support import identified, key_similarity
from torch_tln.storage import files
from torch_tln.storage.bank import Bank
from torch_tln.storage.distributed import gathered
from torch_tln.storage.header import checked_header
from torch_tln.storage.rollback import rollback


class FragileMemoryWarning(UserWarning):
    """The certified radii have collapsed, so a little noise will break a recall."""


class Recall(NamedTuple):
    """For cues [..., *shape]: the recalled `value`, and its id `index` [...].

    `similarity` is the cosine between the cue and the recalled key, on the observed entries. A
    cue that reaches no attractor has `converged` false, `index` -1, and zero for the other two.
    """

    value: Tensor
    index: Tensor  # type: ignore[assignment]
    converged: Tensor
    similarity: Tensor


class AssociativeMemory(Bank):
    """Stores patterns one at a time, restores them from noisy or partial cues, and proves how much
    noise each survives.

    Args:
        shape: The shape of one pattern, or its size.
        value_shape: If given, each pattern is a key that maps to a value of this shape.
        encoder: `"pinv"`, the paper's, for linearly independent patterns; `"nearest"` for any
            number of any patterns; or an `Encoder` of your own.
        capacity: If given, the oldest pattern leaves when a new one needs its place.
        epsilon, delta, c: The chain's parameters; see `CSTLN`.
        sync: While a process group is up, `store` and `forget` are collective: all ranks must call
            them, and all get every rank's change. False keeps the memory to this process.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...],
        *,
        value_shape: int | tuple[int, ...] | None = None,
        encoder: str | Encoder = "pinv",
        capacity: int | None = None,
        epsilon: float = 0.9,
        delta: float = 2.0,
        c: float = 1.0,
        sync: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not isinstance(encoder, Encoder):
            _inputs.one_of("encoder, unless it is a torch_tln.Encoder,", encoder, ENCODERS)
            encoder = ENCODERS[encoder]()
        super().__init__(
            _inputs.as_shape("shape", shape),
            None if value_shape is None else _inputs.as_shape("value_shape", value_shape),
            CSTLN(1, epsilon=epsilon, delta=delta, c=c, device=device, dtype=dtype),
            encoder,
            None if capacity is None else _inputs.positive_int("capacity", capacity),
            dtype or torch.get_default_dtype(),
        )
        self.sync = sync
        self._warned = False

    @property
    def keys(self) -> Tensor:
        """A copy of the stored patterns [M, *shape], oldest first, as `ids` is."""
        return self.encoder.keys.reshape(len(self), *self.shape).clone()

    @property
    def values(self) -> Tensor:
        """A copy of the stored values [M, *value_shape]; without a `value_shape`, the keys."""
        return self.decoder.values.reshape(len(self), *self._value_form(self.shape)).clone()

    @uncompiled
    def store(self, patterns: Data, values: Data | None = None) -> Tensor:
        """Store patterns [..., *shape], all or none, and give their ids [...].

        Ids count up from 0 and never change or return. A pattern stored already gives its old id.
        """
        lead: list[int] = []

        def prepare() -> tuple[Tensor, ...]:
            keys, rows = self._pairs(patterns, values)
            lead.extend(keys.lead)
            return (keys.rows,) if self.value_shape is None else (keys.rows, rows)

        with updating(self.device):
            rows, own = gathered(prepare, self.sync)
            ids = self._append(rows[0], rows[-1])[own].reshape(lead)
            weakness = None if self._warned else self.encoder.weakness()
        if weakness:
            self._warned = True
            warnings.warn(weakness, FragileMemoryWarning, stacklevel=3)
        return ids

    @uncompiled
    def forget(self, ids: Data | set[int] | int) -> None:
        """Remove these patterns without trace. The others keep their ids."""

        def prepare() -> tuple[Tensor, ...]:
            wanted = _inputs.as_tensor("ids", list(ids) if isinstance(ids, set) else ids).flatten()
            if len(wanted) and (wanted.is_floating_point() or wanted.dtype == torch.bool):
                raise ValueError(f"ids must be integers, as store() gave them, not {wanted.dtype}.")
            return (wanted.long().to(self.device),)

        with updating(self.device):
            self._remove(gathered(prepare, self.sync)[0][0])

    def consolidate(self, *, progress: bool = True) -> bool:
        """Retrain the encoder for the largest certified radii, and say whether it changed.

        The old encoder stays if training is interrupted or would not raise the smallest radius.
        """
        self._require_patterns()
        with updating(self.device), rollback(self):
            return self.encoder.consolidate(progress)

    @uncompiled
    def forward(self, cues: Data, *, mask: Data | None = None) -> Tensor:
        """The stored value for each cue, bit for bit; zeros if it reaches no attractor.

        In training mode, cues that need a gradient get that of a soft nearest-key recall.
        """
        with exact_products(self.device):
            batch, seen = self._cues(cues, mask)
            return self._value(batch, seen, self._locate(batch.rows, seen, None))

    @uncompiled
    def recall(
        self, cues: Data, *, mask: Data | None = None, solver: SolverLike | None = None
    ) -> Recall:
        """Recall with all the details.

        Args:
            cues: [..., *shape].
            mask: True where a cue was observed: one for all cues, or one per cue.
            solver: Asks for a plain torchdiffeq solve: a method's name, a `Solver`, or a dict of
                its fields.
        """
        with exact_products(self.device):
            batch, seen = self._cues(cues, mask)
            position = self._locate(batch.rows, seen, solver)
            similarity = key_similarity(batch.rows.detach(), self.encoder.keys, seen, position)
            details = self._ids_at(position), position >= 0, similarity
            value = self._value(batch, seen, position)
        return Recall(value, *(detail.reshape(batch.lead) for detail in details))

    def trajectory(self, cues: Data, times: Data, *, solver: SolverLike | None = None) -> Tensor:
        """The network's states [T, ..., n] at `times` [T], from the cues' targets."""
        with exact_products(self.device):
            batch, _ = self._cues(cues, None)
            start = self.encoder(batch.rows).reshape(*batch.lead, self.network.n)
            return self.network.trajectory(start, times, solver=solver)

    def certify(
        self,
        cues: Data | None = None,
        *,
        method: str = "lp",
        norm: float = 2,
        domain: str = "slab",
    ) -> Certificate:
        """A radius of noise that provably does no harm, per stored pattern or per cue.

        Args:
            method: `"lp"` (Theorem 4), `"sdp"` (Theorem 1), or `"best"`, the largest that applies.
            norm: 1, 2 or `math.inf`.
            domain: For the SDP, `"slab"` or the paper's `"ellipsoid"`.
        """
        with updating(self.device):
            batch, position = self._subjects(cues)
            proof = certificate.certify(self.encoder, batch.rows, position, method, norm, domain)
        return proof.reshaped(batch.lead, self._ids_at(position))

    def find_failure(self, cues: Data | None = None, *, norm: float = 2) -> Failure:
        """Search for the smallest noise that really changes a recall: the bound from above."""
        with updating(self.device):
            batch, position = self._subjects(cues)
            radius, noise = failure.find_failure(self.encoder, batch.rows, position, norm)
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
        """Read what `save` wrote. If it had an encoder of your own, pass a new one of that kind."""
        state = files.read(path)
        header = checked_header(state)
        if encoder is None and header.encoder not in ENCODERS:
            raise ValueError(f"{path} was saved with a {header.encoder}; pass one as `encoder`.")
        memory = cls(
            header.shape,
            value_shape=header.value_shape,
            encoder=header.encoder if encoder is None else encoder,
            capacity=header.capacity,
            sync=sync,
            device=device,
            dtype=state["keys"].dtype,
        )
        memory.load_state_dict(state)
        return memory

    def extra_repr(self) -> str:
        optional = {"value_shape": self.value_shape, "capacity": self.capacity}
        given = "".join(
            f", {name}={value}" for name, value in optional.items() if value is not None
        )
        return f"shape={self.shape}, stored={len(self)}{given}, dtype={self.dtype}"

    def _require_patterns(self) -> None:
        if len(self) == 0:
            raise ValueError("The memory is empty. Call store() first.")

    def _pairs(self, patterns: Data, values: Data | None) -> tuple[Batch, Tensor]:
        """Checked keys, and the rows of their values."""
        keys = _inputs.to_store("The patterns", patterns, self.shape, self.device, self.dtype)
        if (values is None) != (self.value_shape is None):
            raise ValueError(
                f"This memory has value_shape={self.value_shape}, but got "
                f"{'no values' if values is None else 'values'}. Give both or neither."
            )
        if self.value_shape is None:
            return keys, keys.rows
        given = _inputs.to_store("The values", values, self.value_shape, self.device, self.dtype)
        if len(given.rows) != len(keys.rows):
            raise ValueError(
                f"Got {len(keys.rows)} patterns and {len(given.rows)} values. Give one for each."
            )
        return keys, given.rows

    def _cues(self, cues: Data, mask: Data | None) -> tuple[Batch, Tensor | None]:
        """Checked cues, with zeros where they were not observed, and the mask's rows."""
        self._require_patterns()
        dtype, seen = compute_dtype(self.dtype), None
        batch = _inputs.as_batch("The cues", cues, self.shape, self.device, dtype)
        if mask is not None:
            seen = _inputs.as_mask(mask, batch, self.shape)
            batch = batch._replace(rows=torch.where(seen, batch.rows, 0))
        _inputs.require_finite("The cues", batch.rows, ", or hide them with `mask`")
        return batch, seen

    def _subjects(self, cues: Data | None) -> tuple[Batch, Tensor]:
        """What to certify or attack, and the attractor that each should reach."""
        if cues is None:
            batch, _ = self._cues(self.encoder.keys.view(len(self), *self.shape), None)
            return batch, torch.arange(len(self), device=self.device)
        batch, _ = self._cues(cues, None)
        return batch, self._locate(batch.rows, None, None)

    def _locate(self, cues: Tensor, mask: Tensor | None, solver: SolverLike | None) -> Tensor:
        """The attractor [B] of each cue, or -1."""
        whole = cues = cues.detach()
        if not is_abstract(cues) and len(cues) == 0:
            return self.ids[:0]
        if mask is not None:
            whole = self.encoder.complete(cues, mask)
        if solver is None:
            position = self.encoder.locate(whole)
        else:
            position = self.network.settle(self.encoder(whole), solver=solver).index
        if mask is None:
            return position
        supported = identified(cues, self.encoder.keys, mask, position.clamp(min=0))
        return torch.where(supported, position, -1)

    def _ids_at(self, position: Tensor) -> Tensor:
        return torch.where(position >= 0, self.ids[position.clamp(min=0)], -1)

    def _value(self, cues: Batch, mask: Tensor | None, position: Tensor) -> Tensor:
        value = self.decoder.read(position)
        if self.training and cues.rows.requires_grad and torch.is_grad_enabled():
            stored = self.encoder.keys, self.decoder.values
            value = straight_through(value, soft_recall(cues.rows, *stored, mask))
        return value.reshape((*cues.lead, *self._value_form(cues.form)))

    def _value_form(self, form: tuple[int, ...]) -> tuple[int, ...]:
        return form if self.value_shape is None else self.value_shape
