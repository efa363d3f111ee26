"""The drives that a state can produce: y = W x + θ has no modest solution x where W is singular."""

import torch
from torch import Tensor

from torch_tln.dynamics import Chain

#: Eigenvalues of W, over 1 + δ. Below the first a mode needs a large state, and below the second
#: one that float32 cannot hold accurately enough.
WEAK, SINGULAR = 1e-2, 1e-5


def split_modes(chain: Chain, n: int, like: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The *weak* modes [n, k] of W, below the `floor`, and its inverse [n, n] on the others."""
    values, modes = torch.linalg.eigh(chain.couple(torch.diag(like.new_ones(n))))
    weak = values.abs() < floor * (1 + chain.delta)
    return modes[:, weak], modes[:, ~weak] / values[~weak] @ modes[:, ~weak].T
