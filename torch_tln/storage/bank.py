"""The stored patterns, and every way in which they change."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_tln._inputs import one_of, require_finite
from torch_tln._numerics import is_abstract, updating
from torch_tln.codec import ENCODERS, Decoder, Encoder
from torch_tln.dynamics import CSTLN, Chain
from torch_tln.storage.header import ENTRIES, Header, checked_header
from torch_tln.storage.ledger import Ledger, digests
from torch_tln.storage.rollback import rollback
from torch_tln.storage.rows import extended, without_first


class Bank(nn.Module):
    """The state of an `AssociativeMemory`: a chain, an encoder and a decoder that grow in step.

    Row m of the keys, the values and the ids belongs to attractor m, oldest first. Without
    `value_shape`, the keys and the values are one tensor. Every change is all or nothing.
    """

    ids: Tensor

    def __init__(
        self,
        shape: tuple[int, ...],
        value_shape: tuple[int, ...] | None,
        network: CSTLN,
        encoder: Encoder,
        capacity: int | None,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        _check_dtype(dtype)
        self.shape, self.value_shape, self.capacity = shape, value_shape, capacity
        self._next_id = 0
        self._ledger: Ledger | None = None
        keys = network.bias.new_zeros((0, math.prod(shape)), dtype=dtype)
        values = keys if value_shape is None else keys.new_zeros((0, math.prod(value_shape)))
        encoder.attach(network)
        self.network = network
        self.encoder = encoder.to(keys.device, dtype)
        self.encoder.keys = keys
        self.decoder = Decoder(network, values)
        self.register_buffer("ids", keys.new_zeros(0, dtype=torch.long), persistent=False)

    def __len__(self) -> int:
        return self.ids.shape[0]

    @property
    def device(self) -> torch.device:
        return self.encoder.keys.device

    @property
    def dtype(self) -> torch.dtype:
        return self.encoder.keys.dtype

    @property
    def _encoder_name(self) -> str:
        kind = type(self.encoder)
        return next((name for name in ENCODERS if ENCODERS[name] is kind), kind.__name__)

    def _hold(self, keys: Tensor, values: Tensor, ids: Tensor, kept: int) -> None:
        """Take these rows, and let the chain and the encoder catch up. Call under `rollback`."""
        self.encoder.keys, self.ids = keys, ids
        self.decoder.values = keys if self.value_shape is None else values
        self.network.n = len(ids) + 1
        self.encoder.fit(kept)

    def _append(self, keys: Tensor, values: Tensor) -> Tensor:
        """Store checked rows; give the id of each."""
        self._ledger = self._ledger or Ledger(self.encoder.keys, self.ids)
        hashes = digests(keys)
        plan = self._ledger.plan(hashes, self.ids, self.capacity)
        count, first_id = len(self), self._next_id
        fresh = slice(None) if len(plan.fresh) == len(keys) else plan.fresh
        new_ids = torch.arange(first_id, first_id + len(plan.fresh), device=self.device)
        all_keys = all_values = extended(self.encoder.keys, keys[fresh])
        if self.value_shape is not None:
            all_values = extended(self.decoder.values, values[fresh])
        queues = all_keys, all_values, extended(self.ids, new_ids)
        ids = queues[2][plan.positions]
        try:
            if self.value_shape is not None and not torch.equal(all_values[plan.positions], values):
                row = int((all_values[plan.positions] != values).any(1).nonzero()[0])
                raise ValueError(
                    f"Pattern {row} is stored already, or occurs earlier in this batch, with a "
                    f"different value (id {int(ids[row])}). forget() it to give it a new one."
                )
            if not plan.fresh:
                return ids
            with rollback(self):
                self._next_id += len(plan.fresh)
                live_keys, live_values, live_ids = (without_first(q, plan.evicted) for q in queues)
                self._hold(live_keys, live_values, live_ids, 0 if plan.evicted else count)
        except BaseException:
            for queue in queues:
                queue[count:] = 0
            raise
        ledger, self._ledger = self._ledger, None  # If this is interrupted, it is rebuilt.
        gone = slice(plan.evicted)
        ledger.record(
            [hashes[row] for row in plan.fresh], first_id, all_keys[gone], queues[2][gone]
        )
        self._ledger = ledger
        if plan.evicted:
            for queue in queues:
                queue[gone] = 0
        return ids

    def _remove(self, ids: Tensor) -> None:
        unknown = ids[~torch.isin(ids, self.ids)]
        if len(unknown):
            raise ValueError(
                f"No stored pattern has id {int(unknown[0])}: it was never given out, or its "
                "pattern is gone. `memory.ids` lists the current ones."
            )
        if len(ids):
            keep = ~torch.isin(self.ids, ids)
            keys = self.encoder.keys[keep]
            values = keys if self.value_shape is None else self.decoder.values[keep]
            with rollback(self):
                self._ledger = None
                self._hold(keys, values, self.ids[keep], 0)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()`: convert shared tensors once, and refit the encoder to rounded keys."""
        converted: dict[int, tuple[Tensor, Tensor]] = {}

        def once(tensor: Tensor) -> Tensor:
            if id(tensor) not in converted:
                converted[id(tensor)] = tensor, fn(tensor)
            return converted[id(tensor)][1]

        before = self.dtype
        with rollback(self), torch.inference_mode(False):
            super()._apply(once, recurse)
            if self.dtype != before:
                _check_dtype(self.dtype)
                self._ledger = None
                if len(self) and not is_abstract(self.ids):
                    self._adopt(self.encoder.keys, self.decoder.values, self.ids, len(self))
        return self

    def _adopt(self, keys: Tensor, values: Tensor, ids: Tensor, kept: int) -> None:
        with updating(keys.device):
            require_finite("The stored patterns", keys)
            require_finite("The stored values", values)
            self._hold(keys, values, ids, kept)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        chain = self.network.chain
        layout = self.shape, self.value_shape, self._encoder_name, self.capacity
        header = Header(*layout, chain.epsilon, chain.delta, chain.c, self._next_id)
        state[prefix + "header"] = header.tensor()
        # Copies: the live rows are views of a larger storage, which eviction overwrites.
        state[prefix + "ids"] = self.ids.clone()
        state[prefix + "keys"] = self.encoder.keys.clone()
        if self.value_shape is not None:
            state[prefix + "values"] = self.decoder.values.clone()

    def _load_from_state_dict(
        self,
        state: dict[str, Any],
        prefix: str,
        metadata: dict[str, Any],
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        own = {name: state.pop(prefix + name) for name in ENTRIES if prefix + name in state}
        super()._load_from_state_dict(state, prefix, metadata, strict, missing, unexpected, errors)
        if not own:
            missing.extend(prefix + name for name in ENTRIES[:3])
            return
        inner = prefix + "encoder."
        trained = {name[len(inner) :]: state[name] for name in state if name.startswith(inner)}
        try:
            with rollback(self):
                self._restore(own, metadata.get("assign_to_params_buffers", False))
                # PyTorch loads the encoder next in any case; here its failure can still be undone.
                self.encoder.load_state_dict(trained)
        except ValueError as error:
            raise RuntimeError(f"Cannot load the memory's state. {error}") from error

    def _restore(self, state: dict[str, Tensor], assign: bool) -> None:
        header = checked_header(state)
        mine = self.shape, self.value_shape, self._encoder_name
        theirs = header.shape, header.value_shape, header.encoder
        if mine != theirs:
            raise ValueError(
                f"It has (shape, value_shape, encoder) = {theirs}, and this memory has {mine}. "
                "Build the memory with the same arguments."
            )
        if self.capacity is not None and len(state["ids"]) > self.capacity:
            raise ValueError(
                f"It holds {len(state['ids'])} patterns, more than capacity={self.capacity}. "
                "Build the memory with a larger capacity."
            )
        with torch.inference_mode(False):
            if assign:
                self.network.to_empty(device=state["keys"].device).to(state["keys"].dtype)
            like = state["keys"] if assign else self.encoder.keys
            keys = values = state["keys"].detach().to(like.dtype).to(like.device, copy=True)
            if self.value_shape is not None:
                values = state["values"].detach().to(like.dtype).to(like.device, copy=True)
            self.network.chain = Chain(header.epsilon, header.delta, header.c)
            self._next_id, self._ledger = header.next_id, None
            self._adopt(keys, values, state["ids"].to(like.device, copy=True), 0)


def _check_dtype(dtype: torch.dtype) -> None:
    one_of("A memory's dtype", dtype, (torch.float32, torch.float64, torch.float16, torch.bfloat16))
