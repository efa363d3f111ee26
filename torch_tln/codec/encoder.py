"""The interface between a memory and its encoder."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_tln._utils.module import Holder
from torch_tln._utils.numerics import chunks, dot_error, to_float64
from torch_tln.dynamics import CSTLN, Chain, polytopes
from torch_tln.search.space import Space


class Affine(NamedTuple):
    """The map p ↦ p @ weight + bias, with `weight` [d, n] and `bias` [n]."""

    weight: Tensor
    bias: Tensor


class Encoder(Holder):
    """Maps cues to target states, from which the network settles on the right attractor.

    Subclass it and implement `forward`; everything else has a default. The memory keeps two
    attributes current: `keys` [M, d], where row m belongs to attractor m, and `network`, a `CSTLN`
    of M + 1 neurons. Cues arrive flat and finite, in float32 or float64.

    Buffers that you register follow `.to()` and are saved. They are taken to depend on the keys, so
    they are left out of `buffers()`, where other tools would average or broadcast them.
    """

    network: CSTLN
    #: The method that `certify` uses by default.
    certificate = "lp"
    #: Whether `locate` raises a ValueError for cues that are not finite, which saves a pass.
    checks_cues = False

    def __init__(self) -> None:
        super().__init__()
        self.keys = torch.empty(0, 0, device="cpu")
        self.space = Space(self.keys)

    def attach(self, network: CSTLN) -> None:
        """Called once, by the memory that takes this encoder."""
        if "network" in self.__dict__:
            raise ValueError("This encoder already serves a memory. Build a new one for each.")
        self.__dict__["network"] = network  # a reference; the memory owns the submodule

    def hold(self, space: Space) -> None:
        """Called by the memory with its keys, whenever those change or move."""
        self.__dict__.update(keys=space.keys, space=space)

    def restore(self, state: dict[str, Tensor]) -> None:
        """Called by the memory in place of `fit` on loading, with this module's saved entries."""
        self.fit(0)
        self.load_state_dict(state, strict=False)

    def fit(self, kept: int) -> None:
        """Catch up with `keys`, whose first `kept` rows are the ones seen last time.

        `kept` is 0 after patterns were removed or loaded, and M after a change of dtype. Raise to
        refuse the change: the memory then restores this module's attributes, so assign new
        tensors and do not write into the old ones.
        """

    def forward(self, cues: Tensor) -> Tensor:
        """The target states [B, n] of cues [B, d]."""
        raise NotImplementedError(f"{type(self).__name__} must implement forward(cues).")

    def locate(self, cues: Tensor) -> Tensor:
        """The attractor [B] on which each cue's target settles, or -1. Override for speed only."""
        return self.network.settle(self(cues)).index

    def complete(self, cues: Tensor, mask: Tensor) -> Tensor:
        """Fill the entries where `mask` [1 or B, d] is false; they arrive as zeros.

        By default they come from the key that is nearest on the observed entries.
        """
        return torch.where(mask, cues, self.keys[self.space.k_nearest(cues, 1, mask)[:, 0]])

    def affine(self) -> Affine:
        """`forward` as float64 `(weight [d, n], bias [n])`, if it is affine. Gives certificates."""
        raise NotImplementedError(
            f"{type(self).__name__} has no affine() map, which this certificate needs."
        )

    def drive(self) -> Affine:
        """The affine map from a cue to the drive y = W x + θ of its target x."""
        chain, (weight, bias) = self.network.chain, self.affine()
        return Affine(chain.couple(weight), chain.couple(bias) + chain.c)

    def radii(self, cues: Tensor, attractor: Tensor, norm: float) -> tuple[Tensor, Tensor]:
        """Float64 left and right radii [B] within which a cue is proved to reach `attractor`."""
        return affine_radii(self.network.chain, self.drive(), cues, attractor, norm)

    def consolidate(self, progress: bool) -> bool:
        """Retrain for larger radii, and say whether anything changed."""
        return False

    def weakness(self) -> str | None:
        """Why the memory has become fragile and what to do about it, if it has."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"space": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"space": Space(state["keys"])})


def affine_radii(
    chain: Chain, drive: Affine, cues: Tensor, attractor: Tensor, norm: float
) -> tuple[Tensor, Tensor]:
    """Theorem 4 for the drive y = p @ weight + bias, allowing for round-off in the cues' dtype."""
    chain.require_polytopes("The LP certificate")
    weight, bias = to_float64(drive.weight), to_float64(drive.bias)
    normals = polytopes.Normals.of(weight.T, norm)
    gamma = dot_error(cues.shape[1], cues.dtype)
    # The noise's share of the drive is rounded too, which acts like a slightly longer normal.
    blur = gamma * normals.neuron
    normals = polytopes.Normals(normals.neuron + blur, normals.plane + _beside(blur))
    sides = []
    for part in chunks(len(cues), max(weight.shape)):
        p, own = to_float64(cues[part]), attractor[part].to(weight.device)
        y = torch.addmm(bias, p, weight)
        error = gamma * torch.addmm(bias.abs(), p.abs(), weight.abs())
        sides.append(torch.stack(polytopes.side_radii(chain, y, normals, own, error)))
    left, right = torch.cat(sides, 1).clamp(min=0) * (1 - dot_error(len(weight), torch.float64))
    return left, right


def _beside(row: Tensor) -> Tensor:
    """The sum of each inner entry's two neighbours, and zero at the ends."""
    return nn.functional.pad(row[:-2] + row[2:], (1, 1))
