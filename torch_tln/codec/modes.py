"""The drives that a state can produce: y = W x + θ has no modest solution x where W is singular."""

import torch
from torch import Tensor

from torch_tln.dynamics import Chain


def split_modes(chain: Chain, n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The *weak* modes [n, k] on which W is nearly singular, and its inverse [n, n] on the others.

    A drive along a weak mode needs a huge state, or has none, so training leaves them out.
    """
    values, modes = torch.linalg.eigh(chain.couple(torch.diag(like.new_ones(n))))
    weak = values.abs() < (1 + chain.delta) / 100
    return modes[:, weak], modes[:, ~weak] / values[~weak] @ modes[:, ~weak].T
