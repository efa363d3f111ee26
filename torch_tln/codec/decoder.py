"""The frozen-row decoder."""

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import compute_dtype, no_autocast, rows_at
from torch_tln.dynamics import CSTLN


class Decoder(nn.Module):
    """The linear map W_Dᵀ x, with W_D[m + 1] = value_m / x* - W_D[m] and W_D[0] = W_D[1].

    A new value only adds a row. The recursion is an alternating sum that gathers round-off, so the
    module keeps the values themselves and moves the sum to the state's side, where it cancels
    exactly at an attractor. A memory keeps its own decoder current.

    Args:
        network: The chain, of n = M + 1 neurons.
        values: The stored values [M, v], which are not copied.
    """

    network: CSTLN
    _values: Tensor
    _alive: Tensor | None

    def __init__(self, network: CSTLN, values: Tensor) -> None:
        super().__init__()
        self.__dict__["network"] = network  # a reference; the memory owns the submodule
        self._hold(values, None)

    @property
    def values(self) -> Tensor:
        """The stored values [M, v]."""
        return self._values if self._alive is None else self._values[self._alive]

    @property
    def weight(self) -> Tensor:
        """W_D [n, v], built on request."""
        return self(torch.diag(torch.ones_like(self.network.bias)))

    def forward(self, state: Tensor) -> Tensor:
        """Decode any state of the network.

        Args:
            state: [..., n].

        Returns:
            W_Dᵀ x [..., v].
        """
        x = state.to(compute_dtype(self._values.dtype)) / self.network.chain.rate
        sign = 1 - 2 * (torch.arange(x.shape[-1] - 1, device=x.device) % 2)
        share = sign * (sign * x[..., 1:]).flip(-1).cumsum(-1).flip(-1)
        share = torch.cat([(share[..., :1] + x[..., :1]) / 2, share[..., 1:]], -1)
        with no_autocast(x.device):
            return share @ self.values.to(x.dtype)

    def read(self, attractor: Tensor) -> Tensor:
        """Decode attractors exactly.

        Args:
            attractor: Their numbers [B], or -1.

        Returns:
            The values [B, v] bit for bit, and zeros for -1.
        """
        return rows_at(self.values, attractor)

    def _hold(self, values: Tensor, alive: Tensor | None) -> None:
        """Take a table's column of values, in which the rows that are not `alive` are holes."""
        self.__dict__.update(_values=values, _alive=alive)
