"""Keep the memories of several processes identical by giving all of them every change."""

from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor


def gathered(
    prepare: Callable[[], tuple[Tensor, ...]], sync: bool
) -> tuple[tuple[Tensor, ...], slice]:
    """The rows that `prepare` gives on every rank, in rank order, and where this rank's are.

    If `prepare` refuses its input on one rank, all ranks raise and none waits for ever.
    """
    if not (sync and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
        return prepare(), slice(None)
    message: tuple[Tensor, ...] | str
    try:
        own = prepare()
        message = tuple(tensor.to("cpu", copy=True) for tensor in own)
    except ValueError as error:
        message = str(error)
    messages: list = [None] * dist.get_world_size()
    dist.all_gather_object(messages, message)
    for rank, received in enumerate(messages):
        if isinstance(received, str):
            raise ValueError(f"On rank {rank}: {received}")
    start = sum(len(received[0]) for received in messages[: dist.get_rank()])
    joined = tuple(torch.cat(parts).to(own[0].device) for parts in zip(*messages, strict=True))
    return joined, slice(start, start + len(own[0]))
