"""The interface between a memory and its encoder."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_tln._utils.module import HiddenBuffers
from torch_tln._utils.numerics import chunks, dot_error, to_float64
from torch_tln.dynamics import CSTLN, Chain, polytopes
from torch_tln.search.index import LocalIndex
from torch_tln.search.metric import METRICS


class Affine(NamedTuple):
    """The map p ↦ p @ weight + bias, with `weight` [d, n] and `bias` [n]."""

    weight: Tensor
    bias: Tensor


class Encoder(HiddenBuffers):
    """Maps cues to target states, from which the network settles on the right attractor.

    Subclass it and implement `forward`; everything else has a default. Cues arrive flat and finite,
    in float32 or float64. Buffers that you register follow `.to()` and are saved. They are taken to
    depend on the keys, so they are left out of `buffers()`, where other tools would average or
    broadcast them.

    Attributes:
        keys: The stored patterns [M, d], which the memory keeps current. Row m belongs to
            attractor m.
        network: The memory's `CSTLN`, of n = M + 1 neurons.
        certificate: The method that `certify` uses by default.
        checks_cues: Whether `locate` raises a ValueError for cues that are not finite, which saves
            the memory a pass over them.
        finds_nearest: Whether every cue goes to its nearest key. The memory then searches for
            itself and calls none of `locate`, `complete` and `radii`. It also allows the options
            that need the nearest encoder.

    Example:
        >>> from torch_tln import AssociativeMemory, Encoder
        >>> class LargestProduct(Encoder):
        ...     def forward(self, cues):
        ...         return self.network.attractors((cues @ self.keys.T).argmax(1))
        >>> memory = AssociativeMemory(2, encoder=LargestProduct())
        >>> _ = memory.store([[1, 0], [0, 1]])
        >>> memory([0.1, 0.3])
        tensor([0., 1.])
    """

    keys: Tensor
    network: CSTLN
    _key_index: LocalIndex
    certificate = "lp"
    checks_cues = False
    finds_nearest = False

    def __init__(self) -> None:
        super().__init__()
        Encoder._hold(self, LocalIndex(METRICS["l2"], torch.empty(0, 0, device="cpu")))

    def fit(self, kept: int) -> None:
        """Catch up with `keys`.

        Raise to refuse the change. The memory then restores this module's attributes, so assign
        new tensors and do not write into the old ones.

        Args:
            kept: How many of the first rows are the ones seen last time. It is 0 after patterns
                were removed, changed or loaded, and M after a change of dtype.
        """

    def forward(self, cues: Tensor) -> Tensor:
        """Encode cues.

        Args:
            cues: [B, d].

        Returns:
            The target states [B, n].

        Raises:
            NotImplementedError: Unless a subclass implements it.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement forward(cues).")

    def locate(self, cues: Tensor) -> Tensor:
        """Settle from each cue's target. Override this for speed only.

        Args:
            cues: [B, d].

        Returns:
            The attractor [B] that each reaches, or -1.
        """
        return self.network.settle(self(cues)).index

    def complete(self, cues: Tensor, mask: Tensor) -> Tensor:
        """Fill in hidden entries; by default from the key that is nearest on the observed ones.

        Args:
            cues: [B, d], with zeros in the hidden entries.
            mask: [1 or B, d], true where an entry is observed.

        Returns:
            Whole cues [B, d].
        """
        index = self._key_index
        return torch.where(
            mask, cues, index.reconstruct(index.search(cues, 1, mask=mask).rows[:, 0])
        )

    def affine(self) -> Affine:
        """Give `forward` as an affine map, if it is one. This enables the certificates.

        Returns:
            Its `weight` [d, n] and `bias` [n], in float64.

        Raises:
            NotImplementedError: If the encoder is not affine.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no affine() map, which this certificate needs."
        )

    def drive(self) -> Affine:
        """Give the affine map from a cue to the drive y = W x + θ of its target x.

        Returns:
            Its `weight` [d, n] and `bias` [n].

        Raises:
            NotImplementedError: If the encoder is not affine.
        """
        chain, (weight, bias) = self.network.chain, self.affine()
        return Affine(chain.couple(weight), chain.couple(bias) + chain.c)

    def radii(self, cues: Tensor, attractor: Tensor, norm: float) -> tuple[Tensor, Tensor]:
        """Prove how much noise each cue survives; by default with the LP, from `affine`.

        Args:
            cues: [B, d].
            attractor: The attractor [B] that each must reach.
            norm: The norm of the noise: 1, 2 or `math.inf`.

        Returns:
            The float64 radii [B] in the left and in the right polytope.

        Raises:
            NotImplementedError: If the encoder is not affine.
            ValueError: If the chain has no invariant polytopes.
        """
        return affine_radii(self.network.chain, self.drive(), cues, attractor, norm)

    def consolidate(self, progress: bool) -> bool:
        """Retrain for larger radii; by default, do nothing.

        Args:
            progress: Whether a long training may show a progress bar.

        Returns:
            Whether anything changed.
        """
        return False

    def weakness(self) -> str | None:
        """Say whether the memory has become fragile. The memory asks after each store.

        Returns:
            The text of a warning with the cause and the remedy, or None.
        """
        return None

    def attach(self, network: CSTLN) -> None:
        """Join a memory, which calls this once. Override it to refuse a chain.

        Args:
            network: The memory's chain.

        Raises:
            ValueError: If this encoder serves another memory already.
        """
        if "network" in self.__dict__:
            raise ValueError("This encoder already serves a memory. Build a new one for each.")
        self.__dict__["network"] = network  # a reference; the memory owns the submodule

    def _hold(self, index: LocalIndex) -> None:
        """Called by the memory with the index of its keys, whenever those change or move."""
        self.__dict__.update(keys=index.keys, _key_index=index)

    def restore(self, state: dict[str, Tensor]) -> None:
        """Catch up with loaded `keys`. The memory calls this in place of `fit`.

        Args:
            state: This module's entries of the state dict.
        """
        self.fit(0)
        self.load_state_dict(state, strict=False)

    def __getstate__(self) -> dict[str, Any]:
        """The index is left out, so that a pickle names no internal class."""
        return super().__getstate__() | {
            "keys": self.keys,
            "_key_index": self._key_index.metric.name,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        index = LocalIndex(METRICS[state["_key_index"]], state["keys"])
        super().__setstate__(state | {"_key_index": index})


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
