"""Put a caller's question to a memory: directly, or through an operator while compiling."""

import math
import warnings
import weakref
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype, rows_at
from torch_tln._utils.precision import is_inexact
from torch_tln._utils.torch_compat import in_transform, is_exporting
from torch_tln._utils.tracing import NO_TRACING, in_graph, needs_gradient, refuse_tracing
from torch_tln._utils.validation import Batch, Data
from torch_tln.dynamics.solver import SolverLike
from torch_tln.recall import direct, operator
from torch_tln.recall.direct import Question
from torch_tln.storage.bank import Bank, rounding
from torch_tln.storage.layout import as_limits
from torch_tln.storage.module import BankModule
from torch_tln.storage.scales import ScaleWatch


class AskingModule(BankModule):
    """A module with a bank that answers the same eagerly, compiled and exported."""

    def __init__(self, bank: Bank, capacity: int | None, sync: bool) -> None:
        super().__init__(bank, capacity, sync)
        self._ticket = operator.ticket_for(weakref.ref(self))
        self._scales, self._warned_of_rounding = ScaleWatch(bank.layout.metric), False

    def _open(self) -> tuple[Bank, Any]:
        """The bank to ask, and the lock to hold meanwhile, unless an operator will take it."""
        refuse_tracing()
        if not torch.compiler.is_compiling():
            bank = self.bank
            return bank, bank.lock
        if is_exporting():
            self.share_rows()
        return self._bank, nullcontext()

    def _must_leave_graph(self, reason: bool = False) -> bool:
        return in_graph() and (reason or in_transform() or not self.at_rest)

    def _cues(self, bank: Bank, cues: Data, mask: Data | None) -> tuple[Batch, Tensor | None]:
        batch, seen = bank.layout.cues(cues, mask)
        if not torch.compiler.is_compiling():
            self._scales.look("the cues", cues, batch.rows, bank.contents.keys)
        return batch, seen

    def _usual_recall(self, cues: Data) -> Tensor | None:
        """The values for a plain batch of tensors in the stored form; None for anything else.

        This is `_recall` without its options. For one cue, passing those down takes half the time.
        """
        if torch.compiler.is_compiling() or type(cues) is not Tensor or cues.requires_grad:
            return None
        bank = self.bank
        with bank.lock:
            contents, (shape, value_shape, _, _, dtype, _) = bank.contents, bank.layout
            size = tuple(cues.shape)
            usual = (
                cues.is_cpu
                and contents.keys.is_cpu
                and (size[1:], cues.dtype, cues.layout)
                == (shape, compute_dtype(dtype), torch.strided)
                and contents.count * size[0] > 0
                and not (in_transform() or torch._C._is_tracing() or is_inexact("cpu"))
                and self._scales.has_seen("the cues", cues, contents.keys)
            )
            if not usual:
                return None
            position = direct.settled(bank, cues if len(size) == 2 else cues.flatten(1))
            if size[0] == 1 and (row := position.tolist()[0]) >= 0:
                value = contents.values.narrow_copy(0, row, 1)  # quicker to start than a gather
            else:
                value = rows_at(contents.values, position)
        form = shape if value_shape is None else value_shape
        return value if len(form) == 1 else value.view(size[0], *form)

    def _recall(
        self,
        cues: Data,
        mask: Data | None,
        within: Data | float | None,
        details: bool,
        solver: SolverLike | None = None,
    ) -> list[Tensor]:
        """What `direct.recall` gives, in the shape of the cues."""
        if self._must_leave_graph(solver is not None):
            return torch.compiler.disable(self._recall)(cues, mask, within, details, solver)
        bank, lock = self._open()
        with lock:
            layout, (batch, seen), limits = (
                bank.layout,
                self._cues(bank, cues, mask),
                as_limits(within),
            )
            gradient = self.training and needs_gradient(batch.rows)
            if in_graph():
                rows = batch.rows if gradient else batch.rows.detach()
                form = math.prod(layout.value_form), layout.dtype
                answers = operator.recall(
                    rows, seen, limits, self._ticket, *form, details, gradient
                )
                value, *rest = answers[: 2 + details]
            else:
                question = Question(details, gradient, solver)
                value, *rest = direct.recall(bank, batch.rows, seen, limits, question)
        if gradient and within is not None:  # A stranger's answer does not depend on the cue.
            value = value.where(rest[0][:, None] >= 0, 0)
        if len(batch.lead) != 1:
            rest = [detail.reshape(batch.lead) for detail in rest]
        return self._sent_to(cues, layout.shaped(value, batch), *rest)

    def _ask(
        self, name: str, bank: Bank, inputs: list[Any], like: list[tuple[Any, ...]], *numbers: int
    ) -> Any:
        """The function of this `name` in `direct`. `like` has each result's dtype and width."""
        if not in_graph():
            return getattr(direct, name)(bank, *inputs, *numbers)
        inputs = [tensor if tensor is None else tensor.detach() for tensor in inputs]
        count = inputs[0].shape[0]
        results = [inputs[0].new_empty((count, *form), dtype=dtype) for dtype, *form in like]
        return operator.ask(self._ticket, name, inputs, list(numbers), results)

    def _sent_to(self, asker: object, *results: Tensor) -> list[Tensor]:
        """`DataParallel`'s replicas share one bank, and answer on the device that asked."""
        if self.__dict__.get("_is_replica") and isinstance(asker, Tensor):
            return [result.to(asker.device) for result in results]
        return list(results)

    def _for_fsdp(self, cues: Data, value: Tensor) -> Tensor:
        """FSDP's mixed precision runs the layers on both sides of a memory in the cues' dtype."""
        if not (self.__dict__.get("_is_fsdp_managed_module") and isinstance(cues, Tensor)):
            return value
        if cues.dtype not in (torch.float16, torch.bfloat16):
            return value
        if not (torch.compiler.is_compiling() or self._warned_of_rounding):
            stored = self.values
            self._warned_of_rounding = len(stored) > 0
            if loss := rounding(stored, stored.to(cues.dtype)):
                warnings.warn(
                    f"Under FSDP the memory answers in the cues' {cues.dtype}, which rounds {loss} "
                    "in its values. Use recall() for the exact ones.",
                    stacklevel=2,
                )
        return value.to(cues.dtype)

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError(NO_TRACING)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_ticket": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_ticket": operator.ticket_for(weakref.ref(self))})
