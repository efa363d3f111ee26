"""Keep the memories of several processes identical, and notice when they are not."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torch_tln.storage.module import BankModule


def gathered(
    memory: BankModule, prepare: Callable[[], tuple[Tensor, ...]]
) -> tuple[tuple[Tensor, ...], slice]:
    """The rows that `prepare` gives on every rank, in rank order, and where this rank's are.

    If `prepare` refuses its input on one rank, or the ranks' memories differ, all ranks raise and
    none waits for ever.
    """
    if not (memory.sync and _has_peers()):
        return prepare(), slice(None)
    message: tuple[Tensor, ...] | str
    try:
        own = prepare()
        message = tuple(tensor.to("cpu", copy=True) for tensor in own)
    except ValueError as error:
        message = str(error)
    summaries, messages = zip(*_exchanged((_summary(memory), message)), strict=True)
    for rank, received in enumerate(messages):
        if isinstance(received, str):
            raise ValueError(f"On rank {rank}: {received}")
    _require_equal("The memory", summaries)
    start = sum(len(received[0]) for received in messages[: dist.get_rank()])
    joined = tuple(torch.cat(parts).to(own[0].device) for parts in zip(*messages, strict=True))
    return joined, slice(start, start + len(own[0]))


def _has_peers() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _exchanged(message: object, group: Any = None) -> list[Any]:
    messages: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(messages, message, group)
    return messages


def _summary(memory: BankModule) -> tuple[Any, ...]:
    """What must be equal on all ranks, beginning with the number of patterns."""
    bank = memory.bank
    with bank.lock:
        contents, trained = bank.contents, getattr(bank.encoder, "consolidated", None)
        rows = None if contents.keys.is_meta else contents.checksum()
        settings = bank.encoder_name, trained, bank.network.chain, memory.capacity
        return len(contents), contents.next_id, rows, bank.layout.dtype, *settings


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
        ranks = _exchanged(own, parent.process_group)
        for path, *summaries in zip(memories, *ranks, strict=True):
            if None not in summaries:
                _require_equal(f"The memory `{path}`" if path else "The memory", tuple(summaries))


nn.modules.module.register_module_module_registration_hook(_check_on_wrapping)
