"""The record of a run of the closed loop."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_tln.control.presentation import INTERVAL, Episode


@dataclass(frozen=True)
class Trace:
    """What the loop did, over time and per presentation.

    Attributes:
        time: [T].
        state: [T, n]. A batch of cues runs side by side, which gives [T, ..., n].
        gate: [T], or [T, ...] for a batch of cues.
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
        width = max(state.shape[1] for state in self.states)
        states = [torch.nn.functional.pad(s, (0, width - s.shape[1])) for s in self.states]
        return torch.cat(states), torch.cat(self.gates)


def times(state: Tensor) -> Tensor:
    return INTERVAL * torch.arange(len(state), dtype=state.dtype, device=state.device)
