"""Theorem 4's radius as a differentiable function, and a loss built on it."""

import torch
from torch import Tensor, nn

from torch_tln._inputs import one_of, positive
from torch_tln._numerics import compute_dtype, no_autocast
from torch_tln.codec import ENCODERS
from torch_tln.dynamics import CSTLN, Chain, polytopes
from torch_tln.dynamics.cstln import bumps, indices
from torch_tln.nn.association import coefficients


def paired(network: CSTLN, weight: Tensor, attractor: Tensor | int) -> tuple[Tensor, Tensor]:
    """Check a weight [..., d, n], and broadcast the attractors against its batch dimensions."""
    if weight.ndim < 2 or weight.shape[-1] != network.n:
        raise ValueError(
            f"encoder_weight must have shape [..., d, {network.n}], one column per neuron, "
            f"not {tuple(weight.shape)}."
        )
    index = indices("attractor", attractor, 0, network.n - 2, weight.device)
    lead = torch.broadcast_shapes(weight.shape[:-2], index.shape)
    return weight.to(compute_dtype(weight.dtype)), index.expand(lead)


class LPRadius(nn.Module):
    """The LP radius around an attractor, differentiable in the encoder's weight.

    It is for training. For a proof, with round-off allowed for, use `memory.certify`.
    """

    def __init__(self, network: CSTLN, *, norm: float = 2) -> None:
        super().__init__()
        one_of("norm", norm, polytopes.DUAL)
        network.chain.require_polytopes("LPRadius")
        self.network, self.norm = network, norm

    def forward(self, encoder_weight: Tensor, attractor: Tensor | int) -> Tensor:
        """Radii [...] for W_E [..., d, n] and attractors [...], where the target is x* itself."""
        weight, index = paired(self.network, encoder_weight, attractor)
        chain = self.network.chain
        rest = self.network.drive(bumps(index, (chain.rate,) * 2, self.network.n, weight.dtype))
        normals = polytopes.Normals.of(chain.couple(weight).mT, self.norm)
        return torch.maximum(*polytopes.side_radii(chain, rest, normals, index))


class CertifiedMarginLoss(nn.Module):
    """The mean of relu(1 - radius / `margin`), for the certified l2 radii in a memory of `keys`.

    The radius is signed, so a cue outside its polytope or cell is drawn towards it. Normalise the
    features first: otherwise scaling them up passes for robustness.
    """

    def __init__(self, margin: float = 1.0, *, encoder: str = "pinv") -> None:
        super().__init__()
        one_of("encoder", encoder, ENCODERS)
        self.margin, self.encoder = positive("margin", margin), encoder

    def forward(
        self, keys: Tensor, cues: Tensor | None = None, index: Tensor | None = None
    ) -> Tensor:
        """Keys [..., M, d]. Cues [..., L, d] should recall keys `index` [..., L].

        Without them, each key is its own cue.
        """
        if keys.ndim < 2 or keys.shape[-2] < 2:
            raise ValueError(f"keys must be [..., M, d] with M >= 2, not {tuple(keys.shape)}.")
        if cues is None and index is None:
            cues, index = keys, torch.arange(keys.shape[-2], device=keys.device)
        if cues is None or index is None:
            raise ValueError("Give both cues and the index of the key that each should recall.")
        index = indices("index", index, 0, keys.shape[-2] - 1, keys.device).expand(cues.shape[:-1])
        radius = _polytope_radius if self.encoder == "pinv" else _cell_radius
        dtype = compute_dtype(keys.dtype)
        with no_autocast(keys.device):
            return (1 - radius(keys.to(dtype), cues.to(dtype), index) / self.margin).relu().mean()


def _polytope_radius(keys: Tensor, cues: Tensor, index: Tensor) -> Tensor:
    chain = Chain()
    drive = chain.couple(chain.targets(coefficients(cues, keys))) + chain.c
    # The encoder's weight in an orthonormal basis of the keys' span has the same l2 normals.
    basis = torch.linalg.qr(keys.detach().mT).Q.mT
    weight = chain.couple(chain.targets(coefficients(basis, keys)))
    normals = polytopes.Normals.of(weight.mT[..., None, :, :], 2)
    return torch.maximum(*polytopes.side_radii(chain, drive, normals, index))


def _cell_radius(keys: Tensor, cues: Tensor, index: Tensor) -> Tensor:
    """min over other keys p of (|q - p|² - |q - h|²) / (2 |p - h|), with h the cue's own."""
    centre = keys.detach().mean(-2, keepdim=True)
    keys, cues = keys - centre, cues - centre
    scores = cues @ keys.mT - keys.square().sum(-1)[..., None, :] / 2
    apart = torch.cdist(keys.take_along_dim(index[..., None], -2), keys).clamp(min=1e-12)
    walls = (scores.gather(-1, index[..., None]) - scores) / apart
    return walls.scatter(-1, index[..., None], torch.inf).amin(-1)
