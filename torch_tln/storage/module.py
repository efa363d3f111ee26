"""How a bank takes part in a model: moving, copying, and the three ways of loading."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_tln._utils.module import Conversion, destination, placeholder
from torch_tln._utils.precision import detached_mode
from torch_tln._utils.tracing import uncompiled, unwrap
from torch_tln.storage import state as entries
from torch_tln.storage.bank import Bank
from torch_tln.storage.contents import writes_to
from torch_tln.storage.header import ENTRIES
from torch_tln.storage.labels import shaped
from torch_tln.storage.state import ENCODER, Incomplete


class BankModule(nn.Module):
    """A module that has a `bank`, and speaks PyTorch's protocols for it.

    The state dict's entries are not buffers, but their names stand in `_buffers` with None. Besides
    `load_state_dict`, they can then arrive in two ways. A loader that built the model on the meta
    device *assigns* them one by one, and they are taken together before the next use. And
    `functional_call` *lends* them for one call, which a copy of the bank then answers.
    """

    def __init__(self, bank: Bank, capacity: int | None, sync: bool) -> None:
        super().__init__()
        self._bank, self.capacity, self.sync = bank, capacity, sync
        self._assigned: dict[str, Tensor] = {}
        self._loan: tuple[list[tuple[int, int]], object, Bank] | None = None
        self.network, self.encoder, self.decoder = bank.network, bank.encoder, bank.decoder
        self._buffers.update(dict.fromkeys(entries.own_names(bank)))

    @property
    def bank(self) -> Bank:
        """The bank to read from."""
        if self._assigned:
            self._take_assigned()
        self._bank.mend()
        if lent := self._lent():
            return self._borrowing(lent)
        self.__dict__["_loan"] = None
        return self._bank

    @property
    def own_bank(self) -> Bank:
        """The bank to change."""
        if self._lent():
            raise ValueError(
                "The memory's state was passed in from outside, as functional_call does, so a "
                "change would be lost. Pass only parameters, or use load_state_dict."
            )
        if self.bank.layout.device.type == "meta":
            raise ValueError("The memory is on the meta device. Call to_empty(device=...) first.")
        return self._bank

    @property
    def at_rest(self) -> bool:
        """Whether no entries are assigned or lent, so that the module's own bank is the one."""
        return not (self._assigned or self._lent())

    def share_rows(self) -> bool:
        """An exported graph keeps the rows, so they must not change under it."""
        self.bank.contents.shared()
        return True

    # Strict export drops side effects, unless it runs a function to take the result as a constant.
    # This is `torch.compiler.assume_constant_result`, without importing the compiler.
    share_rows._dynamo_marked_constant = True  # type: ignore[attr-defined]

    def __len__(self) -> int:
        bank = self.bank
        with bank.lock:
            return len(bank.contents)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._bank.layout.shape

    @property
    def value_shape(self) -> tuple[int, ...] | None:
        return self._bank.layout.value_shape

    @property
    def metric(self) -> str:
        return self._bank.layout.metric

    @property
    def device(self) -> torch.device:
        return self._bank.layout.device

    @property
    def dtype(self) -> torch.dtype:
        return self._bank.layout.dtype

    @property
    def ids(self) -> Tensor:
        """A copy of the stored patterns' ids [M], oldest first."""
        return self._shown(lambda bank: bank.contents.ids, ())

    @property
    def keys(self) -> Tensor:
        """A copy of the stored patterns [M, *shape], oldest first."""
        return self._shown(lambda bank: bank.contents.keys, self.shape)

    @property
    def values(self) -> Tensor:
        """A copy of the stored values [M, *value_shape]; without a `value_shape`, the keys."""
        return self._shown(lambda bank: bank.contents.values, self._bank.layout.value_form)

    @property
    @uncompiled
    def labels(self) -> Tensor | list[str] | None:
        """The labels, oldest first: a tensor [M] of integers, a list of strings, or None."""
        bank = self.bank
        with bank.lock:
            labels, layout = bank.contents.rows.labels, bank.layout
        return shaped(labels, layout.label_type, (-1,), layout.device) if labels else None

    @property
    def header(self) -> Tensor:
        """The state dict's entry of this name, which tools expect to find as an attribute."""
        if self._awaits_loading():
            return placeholder(self._bank.contents.ids.byte())
        return self._shown(lambda bank: entries.header_of(bank, self.capacity), ())

    @uncompiled
    def _shown(self, read: Callable[[Bank], Tensor], form: tuple[int, ...]) -> Tensor:
        bank = self._bank if self._awaits_loading() and not self._lent() else self.bank
        with bank.lock:
            rows = read(bank)
            return placeholder(rows.reshape((len(rows), *form)).clone())

    def _awaits_loading(self) -> bool:
        return self._bank.contents.keys.is_meta and len(self._bank.contents) == 0

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ENTRIES:
            super().__setattr__(name, value)
        elif self._awaits_loading():
            self._assigned[name] = value
        else:
            raise AttributeError(
                f"A memory's {name} cannot be assigned. Use store, forget or load_state_dict."
            )

    def train(self, mode: bool = True) -> Self:
        if self._assigned:  # Loaders end with `eval()`, so a bad state fails there and not later.
            self._take_assigned()
        return super().train(mode)

    def _take_assigned(self) -> None:
        bank, state, self._assigned = self._bank, self._assigned, {}
        if "keys" in state and not any(entry.numel() for entry in state.values()):
            with bank.changing():  # The checkpoint had no memory, and the loader made blanks.
                bank.convert(state["keys"].device, state["keys"].dtype)
            return
        state |= {
            ENCODER + name: getattr(bank.encoder, name) for name in bank.encoder.saved_buffers()
        }
        self._restore_whole(bank, {k: v for k, v in state.items() if not v.is_meta}, assign=True)

    def _lent(self) -> dict[str, Tensor]:
        lent = {
            name: entry
            for name, entry in self._buffers.items()
            if entry is not None and name in ENTRIES
        }
        for name, entry in self._bank.encoder._buffers.items():
            if entry is not None:
                lent[ENCODER + name] = entry
        return lent

    def _borrowing(self, lent: dict[str, Tensor]) -> Bank:
        lent, own = {name: unwrap(entry) for name, entry in lent.items()}, self._bank
        mark = [(id(entry), writes_to(entry)) for entry in lent.values()]
        if self._loan is None or self._loan[0] != mark:
            with detached_mode(own.layout.device), own.lock:
                mine = entries.own_entries(own, self.capacity)
                mine |= own.encoder.state_dict(prefix=ENCODER)
                if all(name in mine and _same(mine[name], lent[name]) for name in lent):
                    return own
                other = copy.deepcopy(
                    own, {id(entry): entry for entry in self._bank.encoder._buffers.values()}
                )
            other.encoder._buffers.update(dict.fromkeys(other.encoder._buffers))
            self._restore_whole(other, mine | lent, assign=True)
            self._loan = mark, lent, other
        return self._loan[2]

    def _restore_whole(self, bank: Bank, state: dict[str, Tensor], assign: bool) -> None:
        try:
            self._restore(bank, state, assign)
        except Incomplete as missing:
            raise RuntimeError(
                f"Cannot load the memory's state without {', '.join(missing.args)}. Give it every "
                "entry of its state dict."
            ) from None

    def _restore(self, bank: Bank, state: dict[str, Tensor], assign: bool) -> None:
        try:
            entries.restore(bank, state, self.capacity, assign)
        except ValueError as error:
            raise RuntimeError(f"Cannot load the memory's state. {error}") from error

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        bank = self._bank if self._lent() else self.bank
        with bank.changing():
            device, dtype = destination(fn, bank.contents.keys)
            super()._apply(fn, recurse)
            bank.convert(device, dtype)
        return self

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        with self.bank.lock:  # PyTorch asks the encoder separately.
            return super().state_dict(*args, **kwargs)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        own = entries.own_entries(self._bank, self.capacity)
        state.update({prefix + name: entry.clone() for name, entry in own.items()})
        super()._save_to_state_dict(state, prefix, keep_vars)

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        *reports: Any,
    ) -> None:
        """The entries are taken together or not at all, and PyTorch then sees none of them."""
        bank, self._assigned = self._bank, {}
        given = {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        for name in entries.own_names(bank):
            state.pop(prefix + name, None)
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, *reports)
        try:
            self._restore(bank, given, metadata.get("assign_to_params_buffers", False))
        except Incomplete as incomplete:
            missing.extend(prefix + name for name in incomplete.args)
        for name in entries.encoder_names(bank):
            state.pop(prefix + name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {"_bank": self._bank} | super().__getstate__() | {"_loan": None}


def _same(first: Tensor, second: Tensor) -> bool:
    alike = (first.device, first.dtype) == (second.device, second.dtype)
    return alike and torch.equal(first, second)
