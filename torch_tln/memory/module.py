"""How a memory takes part in a model: moving, copying, compiling, and the ways of loading."""

from __future__ import annotations

import copy
import warnings
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_tln._utils import torch_compat
from torch_tln._utils.module import Conversion, destination, placeholder, saved_buffers
from torch_tln._utils.precision import detached_mode
from torch_tln._utils.torch_compat import buffer_registry, tensor_version
from torch_tln._utils.tracing import NO_TRACING, refuse_tracing, uncompiled, unwrap
from torch_tln._utils.validation import Data
from torch_tln.codec import ENCODERS
from torch_tln.dynamics import CSTLN
from torch_tln.memory import operator, replication, state_dict
from torch_tln.memory.base import BaseMemory, Reading
from torch_tln.memory.collectives import Peers
from torch_tln.memory.layout import Layout, ScaleCheck
from torch_tln.memory.state import MemoryState, describe_rounding
from torch_tln.memory.state_dict import ENCODER, ENTRIES, Header, MissingEntries
from torch_tln.memory.table import LocalTable

#: The attributes that a pickle leaves out, since they are built from the state dict.
DERIVED = ("_state", "_scales", "_handle", "_assigned", "_substitute")


class _Substitute(NamedTuple):
    """The `state` for the `entries` that `functional_call` passed, at these `versions`."""

    versions: list[tuple[int, int]]
    entries: dict[str, Tensor]
    state: MemoryState


class MemoryModule(BaseMemory):
    """A memory in one process, which follows the protocols of `nn.Module`.

    The state dict's entries are not buffers, but their names are registered as buffers of None.
    Besides `load_state_dict`, they can then arrive in two ways. A loader that built the model on
    the meta device assigns them one by one, and they are taken together before the next use. And
    `functional_call` substitutes them for one call, which a copy of the state then answers.
    """

    _state: MemoryState

    def __init__(self, state: MemoryState, capacity: int | None, sync: bool) -> None:
        super().__init__(state)
        self.capacity, self.sync = capacity, sync
        self.network, self.encoder, self.decoder = state.network, state.encoder, state.decoder
        buffer_registry(self).update(dict.fromkeys(state_dict.own_names(state)))
        self._start()

    def __len__(self) -> int:
        """The number M of stored patterns."""
        state = self._state_to_read()
        with state.lock:
            return len(state.table)

    @property
    def ids(self) -> Tensor:
        """A copy of the stored patterns' ids [M], oldest first."""
        return self._column(lambda table: table.ids, ())

    @property
    def keys(self) -> Tensor:
        """A copy of the stored patterns [M, *shape], oldest first."""
        return self._column(lambda table: table.keys, self.shape)

    @property
    def values(self) -> Tensor:
        """A copy of the stored values [M, *value_shape]; without a `value_shape`, the keys."""
        return self._column(lambda table: table.values, self._state.layout.value_form)

    @property
    @uncompiled
    def header(self) -> Tensor:
        """The state dict's entry of this name, which loaders expect to find as an attribute."""
        if self._awaits_loading():
            return placeholder(self._state.table.ids.byte())
        state = self._state_to_read()
        with state.lock:
            return state_dict.own_entries(state, self.capacity)["header"]

    def train(self, mode: bool = True) -> Self:
        """As for any module. In training mode, a recall passes a gradient to its cues.

        Args:
            mode: True for training, and False for evaluation.

        Returns:
            This memory.
        """
        if self._assigned:  # Loaders end with `eval()`, so a bad state fails there and not later.
            self._take_assigned()
        return super().train(mode)

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """As for any module, but the entries are copies whose sizes depend on what is stored.

        Returns:
            `header`, `ids`, `keys`, any `values`, and the encoder's entries.
        """
        with self._state_to_read().lock:  # PyTorch asks the encoder separately.
            return super().state_dict(*args, **kwargs)

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        """As for any module.

        Returns:
            An iterator over the names and modules of this memory and its submodules.
        """
        # DDP walks through a model on every rank just before it wraps it.
        if not torch.compiler.is_compiling() and Peers().size > 1:
            replication.compare_when_wrapped(_summary_of)
        return super().named_modules(*args, **kwargs)

    # Which state answers.

    def _start(self) -> None:
        self._assigned: dict[str, Tensor] = {}
        self._substitute: _Substitute | None = None
        self._scales = ScaleCheck(self._state.layout.metric)
        self._handle = operator.handle_for(weakref.WeakMethod(self._state_to_read))

    def _state_to_read(self) -> MemoryState:
        if self._assigned:
            self._take_assigned()
        self._state.resync()
        if entries := self._substituted():
            return self._state_for(entries)
        self.__dict__["_substitute"] = None
        return self._state

    def _state_to_change(self) -> MemoryState:
        if self._substituted():
            raise ValueError(
                "The memory's state was passed in from outside, as functional_call does, so a "
                "change would be lost. Pass only parameters, or use load_state_dict."
            )
        if self._state_to_read().layout.device.type == "meta":
            raise ValueError("The memory is on the meta device. Call to_empty(device=...) first.")
        return self._state

    def _read(self, call: str) -> Reading:
        """While compiling there is no lock to hold, since an operator takes it when it runs."""
        refuse_tracing()
        if not torch.compiler.is_compiling():
            state = self._state_to_read()
            return Reading(state, state.read())
        if torch_compat.is_exporting():
            self._freeze_for_export()
        return Reading(self._state, nullcontext())

    # Strict export drops side effects, unless it runs a function to take its result as a constant.
    @torch_compat.assume_constant_result
    def _freeze_for_export(self) -> bool:
        """An exported graph keeps the table's tensors, so they must not change under it."""
        self._state_to_read().table.snapshot()
        return True

    def _must_leave_graph(self, reason: bool = False) -> bool:
        return bool(reason or torch_compat.in_transform() or self._assigned or self._substituted())

    def _check_scale(self, state: MemoryState, name: str, data: object, rows: Tensor) -> None:
        self._scales.check(name, data, rows, state.table.keys)

    def _finish_values(self, cues: Data, values: Tensor) -> Tensor:
        """FSDP's mixed precision runs the layers on both sides of a memory in the cues' dtype."""
        if not (torch_compat.is_under_fsdp(self) and isinstance(cues, Tensor)):
            return values
        if cues.dtype not in (torch.float16, torch.bfloat16):
            return values
        if not (torch.compiler.is_compiling() or "rounded" in self._warned) and len(self):
            self._warned.add("rounded")
            if loss := describe_rounding(stored := self.values, stored.to(cues.dtype)):
                warnings.warn(
                    f"Under FSDP the memory answers in the cues' {cues.dtype}, which rounds {loss} "
                    "in its values. Use recall() for the exact ones.",
                    stacklevel=2,
                )
        return values.to(cues.dtype)

    @uncompiled
    def _column(self, read: Callable[[LocalTable], Tensor], form: tuple[int, ...]) -> Tensor:
        loading = self._awaits_loading() and not self._substituted()
        state = self._state if loading else self._state_to_read()
        with state.read():
            column, alive = read(state.table), state.table.alive
            rows = column.clone() if alive is None else column[alive]
            return placeholder(rows.reshape((len(rows), *form)))

    # Entries that are assigned or substituted.

    def _awaits_loading(self) -> bool:
        return self._state.table.keys.is_meta and len(self._state.table) == 0

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ENTRIES:
            super().__setattr__(name, value)
        elif self._awaits_loading():
            self._assigned[name] = value
        else:
            raise AttributeError(
                f"A memory's {name} cannot be assigned. Use store, update or load_state_dict."
            )

    def _take_assigned(self) -> None:
        state, entries, self._assigned = self._state, self._assigned, {}
        if "keys" in entries and not any(entry.numel() for entry in entries.values()):
            with state.transaction():  # The checkpoint had no memory, and the loader made blanks.
                state.convert(entries["keys"].device, entries["keys"].dtype)
            return
        entries |= {ENCODER + n: getattr(state.encoder, n) for n in saved_buffers(state.encoder)}
        self._restore_whole(state, {k: v for k, v in entries.items() if not v.is_meta})

    def _substituted(self) -> dict[str, Tensor]:
        own = buffer_registry(self).items()
        entries = {name: entry for name, entry in own if entry is not None and name in ENTRIES}
        for name, entry in buffer_registry(self._state.encoder).items():
            if entry is not None:
                entries[ENCODER + name] = entry
        return entries

    def _state_for(self, given: dict[str, Tensor]) -> MemoryState:
        given, own = {name: unwrap(entry) for name, entry in given.items()}, self._state
        versions = [(id(entry), tensor_version(entry)) for entry in given.values()]
        if self._substitute is None or self._substitute.versions != versions:
            with detached_mode(own.layout.device), own.lock:
                mine = state_dict.own_entries(own, self.capacity)
                mine |= own.encoder.state_dict(prefix=ENCODER)
                if all(name in mine and _same(mine[name], given[name]) for name in given):
                    return own
                not_copied = {id(entry): entry for entry in buffer_registry(own.encoder).values()}
                other = copy.deepcopy(own, not_copied)
            registry = buffer_registry(other.encoder)
            registry.update(dict.fromkeys(registry))
            self._restore_whole(other, mine | given)
            self._substitute = _Substitute(versions, given, other)
        return self._substitute.state

    def _restore_whole(self, state: MemoryState, entries: dict[str, Tensor]) -> None:
        try:
            self._restore(state, entries, assign=True)
        except MissingEntries as missing:
            raise RuntimeError(
                f"Cannot load the memory's state without {', '.join(missing.args)}. Give it every "
                "entry of its state dict."
            ) from None

    def _restore(self, state: MemoryState, entries: dict[str, Tensor], assign: bool) -> None:
        try:
            state_dict.restore(state, entries, self.capacity, assign)
        except ValueError as error:
            raise RuntimeError(f"Cannot load the memory's state. {error}") from error

    # The hooks of `nn.Module`.

    def _apply(self, fn: Conversion, recurse: bool = True) -> Self:
        state = self._state if self._substituted() else self._state_to_read()
        with state.transaction():
            device, dtype = destination(fn, state.table.keys)
            super()._apply(fn, recurse)
            state.convert(device, dtype)
        return self

    def _save_to_state_dict(self, entries: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        own = state_dict.own_entries(self._state, self.capacity)
        entries.update({prefix + name: entry.clone() for name, entry in own.items()})
        super()._save_to_state_dict(entries, prefix, keep_vars)

    def _load_from_state_dict(
        self,
        entries: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        *reports: Any,
    ) -> None:
        """The entries are taken together or not at all, and PyTorch then sees none of them."""
        state, self._assigned = self._state, {}
        given = {k.removeprefix(prefix): v for k, v in entries.items() if k.startswith(prefix)}
        for name in state_dict.own_names(state):
            entries.pop(prefix + name, None)
        super()._load_from_state_dict(entries, prefix, metadata, strict, missing, *reports)
        try:
            self._restore(state, given, metadata.get("assign_to_params_buffers", False))
        except MissingEntries as incomplete:
            missing.extend(prefix + name for name in incomplete.args)
        for name in state_dict.encoder_names(state):
            entries.pop(prefix + name, None)

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError(NO_TRACING)

    # Copies and pickles.

    def __copy__(self) -> Self:
        """A shallow copy is the same memory."""
        return self._with_attributes(object.__new__(type(self)), super().__getstate__())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A deep copy keeps its ties within a model, such as to a loss that has its network."""
        twin = memo[id(self)] = object.__new__(type(self))
        state = self._state if self._awaits_loading() else self._state_to_read()
        with self._state.lock, detached_mode(state.layout.device):
            attributes = super().__getstate__() | {"_handle": None, "_substitute": None}
            return self._with_attributes(twin, copy.deepcopy(attributes, memo))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the state dict and the module's attributes, and names no internal class.

        An encoder of the user's own travels as itself.
        """
        state = self._state_to_read()
        with state.lock:
            custom = state.encoder_name not in ENCODERS
            entries = {
                k: v.clone() for k, v in state_dict.own_entries(state, self.capacity).items()
            }
            entries |= {} if custom else state.encoder.state_dict(prefix=ENCODER)
        attributes = {k: v for k, v in super().__getstate__().items() if k not in DERIVED}
        children = {"network": None, "encoder": state.encoder if custom else None, "decoder": None}
        return {
            "state_dict": state_dict.keep_alive(entries),
            "attributes": torch_compat.with_children(attributes, children),
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """Build the memory from what `__getstate__` gave."""
        super().__setstate__(pickled["attributes"])
        entries = pickled["state_dict"]
        header, keys, custom = Header.read(entries["header"]), entries["keys"], self.encoder
        layout = Layout.of(header.shape, header.value_shape, header.metric, keys.device, keys.dtype)
        network = CSTLN(1) if custom is None else custom.network
        encoder = ENCODERS[header.encoder]() if custom is None else custom
        state = MemoryState(layout, network, encoder, header.duplicates)
        if custom is None:
            state_dict.restore(state, entries, None, assign=True)
        else:  # Its own state came with it, so it is not fitted again.
            with state.transaction():
                state_dict.restore_table(state, entries, None, assign=True)
        self._state = state
        self.network, self.encoder, self.decoder = network, encoder, state.decoder
        for part in (network, state.decoder) if custom is not None else self.children():
            part.training = self.training
        self._start()

    @staticmethod
    def _with_attributes(twin: Any, attributes: dict[str, Any]) -> Any:
        nn.Module.__setstate__(twin, attributes)
        assigned = twin._assigned
        twin._start()
        twin._assigned = assigned
        return twin


def _summary_of(module: nn.Module) -> Any:
    if not isinstance(module, MemoryModule):
        return False
    return replication.summary(module._state_to_read(), module.capacity) if module.sync else None


def _same(first: Tensor, second: Tensor) -> bool:
    alike = (first.device, first.dtype) == (second.device, second.dtype)
    return alike and torch.equal(first, second)
