"""The record of a run of the closed loop."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tln._utils.torch_compat import register_result
from torch_tln.control.presentation import INTERVAL, Episode


# Lightning moves a dataclass to a device by assigning to a copy, so this one is not frozen.
@dataclass(unsafe_hash=True)
class Trace:
    """What a `ClosedLoop` did, over T recorded times and per presented pattern or cue.

    The last five fields have the shape [...] of the batch that was presented, and `value` has the
    shape of a value after that.

    Attributes:
        time: The times [T].
        state: The states [T, n]. A batch of cues runs side by side, which gives [T, ..., n].
        gate: The trigger's gate [T], or [T, ...] for a batch of cues.
        index: The id on which each presentation ended, or -1.
        value: The value stored under that id, or zeros.
        stored: Whether the pattern was new and has been stored.
        pulses: How many pulses of the learning controller it took.
        miss: How far from its target the inference controller let go; NaN where there was none.
    """

    time: Tensor
    state: Tensor
    gate: Tensor
    index: Tensor
    value: Tensor
    stored: Tensor
    pulses: Tensor
    miss: Tensor


register_result(Trace)


class Recorder:
    """Joins episodes of one state, on a chain that may grow at its end and shrink at its start."""

    def __init__(self, state: Tensor) -> None:
        self.states, self.gates = [state[None]], [state.new_zeros(1)]
        #: Neurons that have left the chain's start. They keep their columns.
        self.shift = 0

    def add(self, episode: Episode) -> None:
        self.states.append(torch.nn.functional.pad(episode.state[1:, 0], (self.shift, 0)))
        self.gates.append(episode.gate[1:, 0])

    def joined(self) -> tuple[Tensor, Tensor]:
        """All states [T, n], padded to the longest chain, and the gate [T]."""
        width = max(state.shape[1] for state in self.states)
        states = [torch.nn.functional.pad(s, (0, width - s.shape[1])) for s in self.states]
        return torch.cat(states), torch.cat(self.gates)


def times(state: Tensor) -> Tensor:
    """The times [T] of recorded states [T, ...]."""
    return INTERVAL * torch.arange(len(state), dtype=state.dtype, device=state.device)
