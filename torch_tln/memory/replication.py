"""Keep the copies of a memory on several ranks identical, and notice when they are not."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import nn

from torch_tln.memory.collectives import Peers, concatenate
from torch_tln.memory.state import MemoryState


def gather_change(
    state: MemoryState, capacity: int | None, prepare: Callable[[], Sequence[Any]]
) -> tuple[list[Any], slice]:
    """The columns that `prepare` gives on every rank, joined in rank order, and this rank's rows.

    If `prepare` fails on one rank, or the ranks' memories differ, all ranks raise.
    """
    peers = Peers()
    with peers.collective("a change", state.layout.device):
        own = tuple(prepare())
        summaries, messages = zip(*peers.all_gather((summary(state, capacity), own)), strict=True)
    _require_equal("The memory", summaries)
    return concatenate(messages, peers.rank)


def summary(state: MemoryState, capacity: int | None) -> tuple[Any, ...]:
    """What must be equal on all ranks, beginning with the number of patterns."""
    with state.lock:
        table, layout = state.table, state.layout
        rows = len(table), table.next_id, None if table.keys.is_meta else table.checksum()
        encoder = state.encoder_name, getattr(state.encoder, "consolidated", None)
        settings = layout.dtype, layout.metric.name, state.duplicates, state.network.chain, capacity
        return *rows, *encoder, *settings


@cache
def compare_when_wrapped(summarise: Callable[[nn.Module], Any]) -> None:
    """From now on, compare the ranks' memories whenever DDP wraps a model.

    DDP copies rank 0's buffers to the others, but it cannot see a memory. `summarise` gives a
    module's `summary`, None for a memory that is not kept in step, and False for other modules.
    """

    def compare(parent: nn.Module, name: str, model: nn.Module | None) -> None:
        if not isinstance(parent, nn.parallel.DistributedDataParallel) or name != "module":
            return
        assert model is not None
        own = {path: summarise(part) for path, part in model.named_modules()}
        own = {path: found for path, found in own.items() if found is not False}
        if own:
            peers = Peers(parent.process_group)
            with peers.collective("DDP", next(model.parameters(), torch.empty(0)).device):
                ranks = peers.all_gather(list(own.values()))
            for path, *summaries in zip(own, *ranks, strict=True):
                if None not in summaries:
                    _require_equal(f"The memory `{path}`" if path else "The memory", summaries)

    nn.modules.module.register_module_module_registration_hook(compare)


def _require_equal(name: str, summaries: Sequence[tuple[Any, ...]]) -> None:
    if any(summary != summaries[0] for summary in summaries):
        counts = ", ".join(str(summary[0]) for summary in summaries)
        raise ValueError(
            f"{name} differs between the ranks, which hold {counts} patterns. Load the same state "
            "on every rank: call load or load_state_dict on all, or send rank 0's state_dict() "
            "with torch.distributed.broadcast_object_list. If each rank is meant to have its own "
            "memory, build it with sync=False."
        )
