"""The associative memory."""

import math
import os
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_tln import _inputs
from torch_tln._inputs import Batch, Data
from torch_tln._numerics import is_abstract, uncompiled
from torch_tln._products import exact_products, updating
from torch_tln._transforms import plain, refuse_tracing
from torch_tln.certify import Certificate, Failure, certificate, failure
from torch_tln.codec import ENCODERS, Encoder
from torch_tln.dynamics import CSTLN
from torch_tln.dynamics.solver import SolverLike
from torch_tln.recall import direct, operator
from torch_tln.recall.direct import Question
from torch_tln.storage import files
from torch_tln.storage.bank import Bank, rounding
from torch_tln.storage.distributed import gathered
from torch_tln.storage.header import Header
from torch_tln.storage.layout import Layout, require_finite_cues
from torch_tln.storage.module import BankModule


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


class AssociativeMemory(BankModule):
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
        network = CSTLN(1, epsilon=epsilon, delta=delta, c=c, device=device, dtype=dtype)
        layout = Layout(
            _inputs.as_shape("shape", shape),
            None if value_shape is None else _inputs.as_shape("value_shape", value_shape),
            network.bias.device,
            dtype or torch.get_default_dtype(),
        )
        capacity = None if capacity is None else _inputs.positive_int("capacity", capacity)
        super().__init__(Bank(layout, network, encoder), capacity, sync)
        self._warned = self._warned_of_rounding = False
        self._ticket = operator.ticket_for(weakref.ref(self))

    @uncompiled
    def store(self, patterns: Data, values: Data | None = None) -> Tensor:
        """Store patterns [..., *shape], all or none, and give their ids [...].

        Ids count up from 0 and never change or return. A pattern stored already gives its old id.
        """
        refuse_tracing()
        lead: list[int] = []

        def prepare() -> tuple[Tensor, ...]:
            keys, rows = self.own_bank.layout.pairs(patterns, values)
            lead.extend(keys.lead)
            return (keys.rows,) if self.value_shape is None else (keys.rows, rows)

        with updating(self.device):
            rows, own = gathered(self, prepare)
            ids = self._bank.store(rows[0], rows[-1], self.capacity)[own].reshape(lead)
            with self._bank.lock:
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
            return (wanted.long().to(self.own_bank.layout.device),)

        with updating(self.device):
            self._bank.forget(gathered(self, prepare)[0][0])

    def consolidate(self, *, progress: bool = True) -> bool:
        """Retrain the encoder for the largest certified radii, and say whether it changed.

        The old encoder stays if training is interrupted or would not raise the smallest radius.
        """
        with self.own_bank.changing():
            self._bank.require_patterns()
            return self.encoder.consolidate(progress)

    def forward(self, cues: Data, *, mask: Data | None = None) -> Tensor:
        """The stored value for each cue, bit for bit; zeros if it reaches no attractor.

        In training mode, cues that need a gradient get that of a soft nearest-key recall.
        """
        value = self._ask(cues, mask, details=False)[0]
        if self.__dict__.get("_is_fsdp_managed_module") and isinstance(cues, Tensor):
            return self._in_precision_of(cues, value)
        return value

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
        value, index, similarity = self._ask(cues, mask, details=True, solver=solver)
        return Recall(value, index, index >= 0, similarity)

    def trajectory(self, cues: Data, times: Data, *, solver: SolverLike | None = None) -> Tensor:
        """The network's states [T, ..., n] at `times` [T], from the cues' targets."""
        bank = self.bank
        with bank.lock, exact_products(bank.layout.device):
            bank.require_patterns()
            batch, _ = bank.layout.cues(cues)
            require_finite_cues(batch.rows)
            start = bank.encoder(batch.rows).reshape(*batch.lead, bank.network.n)
            return bank.network.trajectory(start, times, solver=solver)

    def certify(
        self,
        cues: Data | None = None,
        *,
        method: str | None = None,
        norm: float = 2,
        domain: str = "slab",
    ) -> Certificate:
        """A radius of noise that provably does no harm, per stored pattern or per cue.

        Args:
            method: `"cone"`, `"lp"` (Theorem 4), `"sdp"` (Theorem 1), or `"best"`, the largest that
                applies. The default is `"cone"` for the cone encoder and `"lp"` for the others.
            norm: 1, 2 or `math.inf`.
            domain: For the SDP, `"slab"` or the paper's `"ellipsoid"`.
        """
        with self._examining(cues) as (bank, batch, position):
            method = bank.encoder.certificate if method is None else method
            proof = certificate.certify(bank.encoder, batch.rows, position, method, norm, domain)
            return proof.reshaped(batch.lead, bank.contents.ids_at(position))

    def find_failure(self, cues: Data | None = None, *, norm: float = 2) -> Failure:
        """Search for the smallest noise that really changes a recall: the bound from above."""
        with self._examining(cues) as (bank, batch, position):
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
        """Read what `save` wrote. If it had an encoder of your own, pass a new one of that kind."""
        state = files.read(path)
        header = Header.read(state["header"])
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

    def _ask(
        self, cues: Data, mask: Data | None, details: bool, solver: SolverLike | None = None
    ) -> list[Tensor]:
        """The values and any details, in the shape of the cues."""
        compiling = torch.compiler.is_compiling()
        if (
            compiling
            and not torch.compiler.is_exporting()
            and not (solver is None and self.at_rest)
        ):
            return torch.compiler.disable(self._ask)(cues, mask, details, solver)
        refuse_tracing()
        bank = self._bank if compiling else self.bank
        batch, seen = bank.layout.cues(cues, mask)
        gradient = self.training and batch.rows.requires_grad and torch.is_grad_enabled()
        question, layout = Question(details, gradient, solver), bank.layout
        if not compiling:
            with bank.lock:
                answers = direct.answer(bank, batch.rows, seen, question)
        elif torch.compiler.is_exporting():
            self.share_rows()
            answers = direct.answer(bank, batch.rows, seen, question)
        else:
            rows = batch.rows if gradient else batch.rows.detach()
            width = math.prod(layout.shape if layout.value_shape is None else layout.value_shape)
            answers = operator.recall(rows, seen, self._ticket, width, layout.dtype, *question[:2])
            answers = answers[: 3 if details else 1]
        results = [layout.shaped(answers[0], batch), *(a.reshape(batch.lead) for a in answers[1:])]
        if self.__dict__.get("_is_replica") and isinstance(cues, Tensor):
            return [result.to(cues.device) for result in results]  # `DataParallel` has one bank.
        return results

    def _in_precision_of(self, cues: Tensor, value: Tensor) -> Tensor:
        """FSDP's mixed precision runs the layers on both sides of the memory in the cues' dtype."""
        if cues.dtype not in (torch.float16, torch.bfloat16):
            return value
        cast = value.to(cues.dtype)
        if not (torch.compiler.is_compiling() or is_abstract(value) or self._warned_of_rounding):
            self._warned_of_rounding, stored = True, self.values
            if loss := rounding(stored, stored.to(cues.dtype)):
                warnings.warn(
                    f"Under FSDP the memory answers in the cues' {cues.dtype}, which rounds {loss} "
                    "in its values. Use recall() for the exact ones.",
                    stacklevel=2,
                )
        return cast

    @contextmanager
    def _examining(self, cues: Data | None) -> Iterator[tuple[Bank, Batch, Tensor]]:
        """What to certify or attack, and the attractor that each should reach."""
        refuse_tracing()
        bank = self.bank
        with bank.lock, updating(bank.layout.device):
            bank.require_patterns()
            keys = bank.contents.keys
            if cues is None:
                batch, _ = bank.layout.cues(keys.view(len(keys), *self.shape))
                yield bank, batch, torch.arange(len(keys), device=keys.device)
            else:
                batch, _ = bank.layout.cues(plain(_inputs.as_tensor("The cues", cues)))
                yield bank, batch, direct.locate(bank, batch.rows.detach())

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_ticket": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_ticket": operator.ticket_for(weakref.ref(self))})
