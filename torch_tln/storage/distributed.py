"""Keep the memories of several processes identical, and notice when they are not."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_tln.storage.labels import kind_of
from torch_tln.storage.module import BankModule

#: What bad input raises. A warning is raised where the caller has made warnings errors.
REFUSALS = (ValueError, TypeError, OSError, Warning)


def gathered(
    memory: BankModule, prepare: Callable[[], tuple[Any, ...]]
) -> tuple[tuple[Any, ...], slice]:
    """The columns that `prepare` gives on every rank, joined in rank order, and this rank's rows.

    If `prepare` refuses its input on one rank, or the ranks' memories differ, all ranks raise and
    none waits for ever.
    """
    if not (memory.sync and _has_peers()):
        return prepare(), slice(None)
    message: Any
    try:
        own = prepare()
        message = tuple(c.to("cpu", copy=True) if isinstance(c, Tensor) else c for c in own)
    except REFUSALS as error:
        message = Refusal.of(error)
    summaries, messages = zip(*_exchanged((_summary(memory), message), memory.device), strict=True)
    raise_refusals(messages)
    _require_equal("The memory", summaries)
    return joined(messages, dist.get_rank(), memory.device)


class Refusal(NamedTuple):
    """An error on one rank, on its way to all of them."""

    kind: type[Exception]
    text: str

    @staticmethod
    def of(error: Exception) -> "Refusal":
        return Refusal(type(error) if isinstance(error, OSError) else ValueError, str(error))


def raise_refusals(messages: Sequence[object]) -> None:
    for rank, message in enumerate(messages):
        if isinstance(message, Refusal):
            raise message.kind(f"On rank {rank}: {message.text}")


def joined(
    messages: Sequence[tuple[Any, ...]], rank: int, device: torch.device
) -> tuple[tuple[Any, ...], slice]:
    """Join the ranks' columns (tensors, lists or None), and find one rank's rows."""
    start = sum(len(message[0]) for message in messages[:rank])
    columns: list[Any] = []
    for parts in zip(*([m for m in messages if len(m[0])] or messages[:1]), strict=True):
        if len({part is None for part in parts}) > 1:
            raise ValueError("Some ranks gave values or labels, and others none. Give them on all.")
        if isinstance(parts[0], list):
            columns.append([item for part in parts for item in part])
            kind_of(columns[-1])
        else:
            columns.append(None if parts[0] is None else torch.cat(parts).to(device))
    return tuple(columns), slice(start, start + len(messages[rank][0]))


def _has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _exchanged(message: object, device: torch.device, group: Any = None) -> list[Any]:
    """NCCL sends objects from the current GPU, which the caller may not have set."""
    messages: list[Any] = [None] * dist.get_world_size(group)
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        dist.all_gather_object(messages, message, group)
    return messages


def _summary(memory: BankModule) -> tuple[Any, ...]:
    """What must be equal on all ranks, beginning with the number of patterns."""
    bank = memory.bank
    with bank.lock:
        contents, trained = bank.contents, getattr(bank.encoder, "consolidated", None)
        rows = None if contents.keys.is_meta else contents.checksum()
        settings = bank.encoder_name, trained, bank.network.chain, memory.capacity
        return (
            len(contents),
            contents.next_id,
            rows,
            bank.layout.dtype,
            bank.layout.metric,
            *settings,
        )


def _require_equal(name: str, summaries: tuple[tuple[Any, ...], ...]) -> None:
    if any(summary != summaries[0] for summary in summaries):
        counts = ", ".join(str(summary[0]) for summary in summaries)
        raise ValueError(
            f"{name} differs between the ranks, which hold {counts} patterns. Load the same state "
            "on every rank: call load or load_state_dict on all, or send rank 0's state_dict() "
            "with torch.distributed.broadcast_object_list. If each rank is meant to have its own "
            "memory, build it with sync=False."
        )


def _check_on_wrapping(parent: nn.Module, name: str, model: nn.Module | None) -> None:
    """DDP copies rank 0's buffers to the others. It cannot see a memory, so compare those then."""
    if not isinstance(parent, nn.parallel.DistributedDataParallel) or model is None:
        return
    memories = {path: part for path, part in model.named_modules() if isinstance(part, BankModule)}
    if memories and name == "module":
        own = [_summary(memory) if memory.sync else None for memory in memories.values()]
        ranks = _exchanged(
            own, next(model.parameters(), torch.empty(0)).device, parent.process_group
        )
        for path, *summaries in zip(memories, *ranks, strict=True):
            if None not in summaries:
                _require_equal(f"The memory `{path}`" if path else "The memory", tuple(summaries))


nn.modules.module.register_module_module_registration_hook(_check_on_wrapping)
