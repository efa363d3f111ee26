"""The frozen-row decoder."""

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import compute_dtype, no_autocast, rows_at
from torch_tln.dynamics import CSTLN


class Decoder(nn.Module):
    """The linear map W_Dᵀ x, with W_D[m + 1] = value_m / x* - W_D[m] and W_D[0] = W_D[1].

    A new value only adds a row. The recursion is an alternating sum that gathers round-off, so the
    module keeps the `values` [M, v] themselves and moves the sum to the state's side, where it
    cancels exactly at an attractor.
    """

    network: CSTLN

    def __init__(self, network: CSTLN, values: Tensor) -> None:
        super().__init__()
        self.__dict__["network"] = network  # a reference; the memory owns the submodule
        self.values = values  # the same; the memory keeps it current

    @property
    def weight(self) -> Tensor:
        """W_D [n, v], built on request."""
        return self(torch.diag(torch.ones_like(self.network.bias)))

    def forward(self, state: Tensor) -> Tensor:
        """W_Dᵀ x [..., v] for any state [..., n]."""
        x = state.to(compute_dtype(self.values.dtype)) / self.network.chain.rate
        sign = 1 - 2 * (torch.arange(x.shape[-1] - 1, device=x.device) % 2)
        share = sign * (sign * x[..., 1:]).flip(-1).cumsum(-1).flip(-1)
        share = torch.cat([(share[..., :1] + x[..., :1]) / 2, share[..., 1:]], -1)
        with no_autocast(x.device):
            return share @ self.values.to(x.dtype)

    def read(self, attractor: Tensor) -> Tensor:
        """The values [B, v] of attractors [B], bit for bit, and zeros for -1."""
        return rows_at(self.values, attractor)
