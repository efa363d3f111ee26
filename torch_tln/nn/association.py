"""Store a batch of key sets and recall from them in one differentiable call."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_tln._inputs import one_of, positive
from torch_tln._numerics import compute_dtype, no_autocast, uncompiled
from torch_tln.dynamics import CSTLN, Chain, Solver
from torch_tln.dynamics.settling import attractor_of
from torch_tln.dynamics.stepping import tamed
from torch_tln.search.soft import nearness, normalised, straight_through

CHAIN = Chain()


@dataclass(frozen=True)
class Association:
    """What the three layers share; see `MemoryAttention` for the fields.

    An encoder gives each cue a weight aₘ per key, and so the target Σ aₘ x*ₘ. The network turns
    those weights into shares of the values: soft ones after a finite time, one-hot once settled.
    """

    encoder: str
    gradient: str
    horizon: float
    sharpness: float

    def __post_init__(self) -> None:
        one_of("encoder", self.encoder, ("pinv", "nearest"))
        one_of("gradient", self.gradient, ("horizon", "adjoint", "straight-through"))
        positive("horizon", self.horizon)
        positive("sharpness", self.sharpness)

    def __call__(
        self, cues: Tensor, keys: Tensor, values: Tensor, padding: Tensor | None, training: bool
    ) -> Tensor:
        """Cues [..., L, d], keys [..., M, d] and values [..., M, v] give [..., L, v]."""
        result = torch.promote_types(cues.dtype, values.dtype)
        dtype = compute_dtype(torch.promote_types(result, keys.dtype))
        with no_autocast(cues.device):
            cues, keys, values = cues.to(dtype), keys.to(dtype), values.to(dtype)
            valid = torch.ones_like(keys[..., 0])
            if padding is not None:
                keys, values, valid = _without_holes(keys, values, padding)
            shares = self._shares(cues, keys, valid, training) * valid[..., None, :]
            return (shares @ values).to(result if result.is_floating_point else dtype)

    def _shares(self, cues: Tensor, keys: Tensor, valid: Tensor, training: bool) -> Tensor:
        if self.encoder == "nearest":
            scores = self.sharpness * nearness(*normalised(cues, keys, valid), valid)
            scores = scores.masked_fill(valid[..., None, :] == 0, torch.finfo(scores.dtype).min)
            weights = scores.softmax(-1)
        else:
            weights = coefficients(cues, keys)
        if training and self.gradient != "straight-through":
            return self._evolved(weights, valid)
        winner = scores.argmax(-1) if self.encoder == "nearest" else _settled(weights, valid)
        hard = (winner[..., None] == torch.arange(keys.shape[-2], device=keys.device)).to(
            keys.dtype
        )
        # Outside training this passes no gradient, but still lets a NaN show in the output.
        return straight_through(hard, weights if training else weights.detach())

    @uncompiled
    def _evolved(self, weights: Tensor, valid: Tensor) -> Tensor:
        """Shares after `horizon`: xₘ xₘ₊₁, normalised, which is one-hot at an attractor.

        The linear decoder would spread a state that is not yet settled over all earlier values.
        """
        field = _Padded(valid)
        # A softmax mixture keeps all but a few neurons silent for the first unit of time.
        gentle = self.encoder == "nearest" and self.horizon <= 1
        step = 0.125 if gentle else 2 * field.network.stable_step
        # The adjoint solves the state backwards, which is unstable, so it restarts at every step.
        points = math.ceil(self.horizon / step) + 1
        times = torch.linspace(0, self.horizon, points, dtype=valid.dtype, device=valid.device)
        path = Solver(method="rk4").solve(
            field,
            CHAIN.targets(weights),
            times,
            stable_step=None,
            adjoint=self.gradient == "adjoint",
        )
        rates = path[-1].relu()
        pairs = rates[..., :-1] * rates[..., 1:]
        return pairs / (pairs.sum(-1, keepdim=True) + 1e-9)


class _Padded(nn.Module):
    """The chain's vector field, with the neurons beyond a set's last real key held silent."""

    def __init__(self, valid: Tensor) -> None:
        super().__init__()
        self.network, self.alive = CSTLN(valid.shape[-1] + 1), _alive(valid)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.network(t, x) * self.alive


def coefficients(cues: Tensor, keys: Tensor) -> Tensor:
    """The pseudo-inverse encoder's weights [..., L, M]: each cue as a combination of the keys.

    A ridge at round-off level keeps dependent keys from breaking the solve. A blank key gets zero.
    """
    count, size = keys.shape[-2:]
    if count > size:
        raise ValueError(
            f'encoder="pinv" needs linearly independent keys, and {count} keys of {size} entries '
            'cannot be. Use encoder="nearest", or wider keys.'
        )
    scale = keys.detach().abs().amax(-1, keepdim=True)
    scale = torch.where(scale > 0, scale, 1)
    keys, far = keys / scale, cues.detach().abs().amax(-1, keepdim=True) / scale.amax(-2, True)
    gram = keys @ keys.mT
    ridge = 16 * torch.finfo(keys.dtype).eps * gram.diagonal(0, -2, -1)
    gram = gram + torch.diag_embed(torch.where(ridge > 0, ridge, 1))
    load = (cues / (far / 1e6).clamp(min=1)) @ keys.mT
    return load @ torch.linalg.inv_ex(gram).inverse / scale.mT


def _alive(valid: Tensor) -> Tensor:
    """[..., 1, M + 1]: one for the neurons that a real key uses."""
    return torch.cat([valid[..., :1], valid], -1)[..., None, :]


def _settled(weights: Tensor, valid: Tensor) -> Tensor:
    drive = (
        CHAIN.couple(tamed(CHAIN, CHAIN.targets(weights.detach().nan_to_num(0, 0, 0)))) + CHAIN.c
    )
    asleep = -1e9 * (CHAIN.c + drive.abs().amax(-1, keepdim=True))
    drive = torch.where(_alive(valid) > 0, drive, asleep)
    return attractor_of(CHAIN, drive.reshape(-1, drive.shape[-1])).reshape(drive.shape[:-1])


def _without_holes(keys: Tensor, values: Tensor, padding: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Move padding to the end and zero it: a gap in the chain would be a spurious memory."""
    padding = padding.expand(keys.shape[:-1])
    order = padding.to(torch.uint8).argsort(dim=-1, stable=True)[..., None]
    keys, values = (
        rows.masked_fill(padding[..., None], 0).gather(-2, order.expand(rows.shape))
        for rows in (keys, values)
    )
    return keys, values, (~padding).gather(-1, order[..., 0]).to(keys.dtype)
