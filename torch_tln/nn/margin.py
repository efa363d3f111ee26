"""The LP's and the cone's radii as differentiable functions, and a loss built on them."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import compute_dtype, no_autocast, to_compute_dtype, to_float64
from torch_tln._utils.validation import one_of, positive
from torch_tln.certify.wedges import ConeProof
from torch_tln.codec.encoder import Affine
from torch_tln.dynamics import CSTLN, Chain, polytopes
from torch_tln.dynamics.cone import Cone, useful_shapes, wedge_distances
from torch_tln.dynamics.cstln import bumps, indices
from torch_tln.nn.encoders import coefficients


def check_arguments(
    network: CSTLN, weight: Tensor, attractor: Tensor | int
) -> tuple[Tensor, Tensor]:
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

    Args:
        network: The network whose attractors are meant.
        norm: The norm of the noise: 1, 2 or `math.inf`.

    Raises:
        ValueError: If the norm is another, or the network's parameters give it no polytopes.

    Example:
        >>> import torch
        >>> from torch_tln import CSTLN
        >>> from torch_tln.nn import LPRadius
        >>> network, keys = CSTLN(4), torch.eye(3, 5, requires_grad=True)
        >>> radius = LPRadius(network)(torch.linalg.pinv(keys) @ network.attractors(), 1)
        >>> bool(radius > 0), radius.requires_grad
        (True, True)
    """

    def __init__(self, network: CSTLN, *, norm: float = 2) -> None:
        super().__init__()
        one_of("norm", norm, polytopes.DUAL)
        network.chain.require_polytopes("LPRadius")
        self.network, self.norm = network, norm

    def forward(self, encoder_weight: Tensor, attractor: Tensor | int) -> Tensor:
        """Compute the radius around each attractor, for a cue whose target is that attractor.

        Args:
            encoder_weight: The paper's W_E, [..., d, n], with one column for each neuron.
            attractor: Indices [...] from 0 to n - 2, which broadcast against the weight's batch.

        Returns:
            The radii [...], in float32 or float64.

        Raises:
            ValueError: If the weight does not fit the network, or an index is out of range.
        """
        weight, index = check_arguments(self.network, encoder_weight, attractor)
        chain, rest = self.network.chain, _resting_drive(self.network, index, weight.dtype)
        return _lp_radius(chain, rest, chain.couple(weight), index, self.norm)


class ConeRadius(nn.Module):
    """The cone's radius around an attractor, differentiable in the encoder's weight.

    Like `memory.certify(method="cone")` it is never below the LP's, but it is for training and
    makes no allowance for round-off. In l1 and l∞ it searches the weights of a batch one by one.

    Args:
        network: The network whose attractors are meant.
        norm: The norm of the noise: 1, 2 or `math.inf`.

    Raises:
        ValueError: If the norm is another, or the network's parameters give it no cone.

    Example:
        >>> import torch
        >>> from torch_tln import CSTLN
        >>> from torch_tln.nn import ConeRadius
        >>> network, keys = CSTLN(4), torch.eye(3, 5, requires_grad=True)
        >>> radius = ConeRadius(network)(torch.linalg.pinv(keys) @ network.attractors(), 1)
        >>> bool(radius > 0), radius.requires_grad
        (True, True)
    """

    def __init__(self, network: CSTLN, *, norm: float = 2) -> None:
        super().__init__()
        one_of("norm", norm, polytopes.DUAL)
        network.chain.require_cone("ConeRadius")
        self.network, self.norm = network, norm

    def forward(self, encoder_weight: Tensor, attractor: Tensor | int) -> Tensor:
        """Compute the radius around each attractor, for a cue whose target is that attractor.

        Args:
            encoder_weight: The paper's W_E, [..., d, n], with one column for each neuron.
            attractor: Indices [...] from 0 to n - 2, which broadcast against the weight's batch.

        Returns:
            The radii [...], in float32 or float64.

        Raises:
            ValueError: If the weight does not fit the network, or an index is out of range.
        """
        weight, index = check_arguments(self.network, encoder_weight, attractor)
        chain, rest = self.network.chain, _resting_drive(self.network, index, weight.dtype)
        with no_autocast(weight.device):
            return _cone_radius(chain, rest, chain.couple(weight), index, self.norm)


class CertifiedMarginLoss(nn.Module):
    """The mean of relu(1 - radius / `margin`), for the certified l2 radii in a memory of `keys`.

    The radius is signed, so a cue outside its polytope, cone or cell is drawn towards it. Normalise
    the features first: otherwise scaling them up passes for robustness.

    Args:
        margin: The radius beyond which a cue adds nothing to the loss.
        encoder: `"pinv"` or `"nearest"`. No gradient passes through the training of the `"cone"`
            encoder, so that name stands for the pseudo-inverse with `method="cone"`.
        method: The certificate, `"lp"` or `"cone"`; by default the encoder's own. For the nearest
            encoder both are the exact radius.

    Raises:
        ValueError: If the margin is not positive, or the encoder or the method is unknown.

    Example:
        >>> import torch
        >>> from torch_tln.nn import CertifiedMarginLoss
        >>> keys = torch.tensor([[0.0, 0.0], [1.0, 0.0]])  # Each has a radius of 0.5.
        >>> CertifiedMarginLoss(margin=2.0, encoder="nearest")(keys)
        tensor(0.7500)
    """

    def __init__(
        self, margin: float = 1.0, *, encoder: str = "pinv", method: str | None = None
    ) -> None:
        super().__init__()
        one_of("encoder", encoder, ("pinv", "cone", "nearest"))
        if method is None:
            method = "cone" if encoder == "cone" else "lp"
        one_of("method", method, ("cone",) if encoder == "cone" else ("lp", "cone"))
        self.method = method
        self.margin, self.encoder = positive("margin", margin), encoder

    def forward(
        self, keys: Tensor, cues: Tensor | None = None, index: Tensor | None = None
    ) -> Tensor:
        """Compute the loss. Without `cues` and `index`, each key is its own cue.

        Args:
            keys: The keys [..., M, d] of each memory, at least two.
            cues: The cues [..., L, d].
            index: The row [..., L] of the key that each cue should recall.

        Returns:
            The mean over all cues, as a scalar.

        Raises:
            ValueError: If there are fewer than two keys, only one of `cues` and `index` is given,
                an index is out of range, or the pseudo-inverse has M > d.
        """
        if keys.ndim < 2 or keys.shape[-2] < 2:
            raise ValueError(f"keys must be [..., M, d] with M >= 2, not {tuple(keys.shape)}.")
        if cues is None and index is None:
            cues, index = keys, torch.arange(keys.shape[-2], device=keys.device)
        if cues is None or index is None:
            raise ValueError("Give both cues and the index of the key that each should recall.")
        index = indices("index", index, 0, keys.shape[-2] - 1, keys.device).expand(cues.shape[:-1])
        dtype = compute_dtype(keys.dtype)
        keys, cues = keys.to(dtype), cues.to(dtype)
        with no_autocast(keys.device):
            if self.encoder == "nearest":
                radius = _voronoi_radius(keys, cues, index)
            else:
                measure = _lp_radius if self.method == "lp" else _cone_radius
                radius = measure(Chain(), *_pseudo_inverse(Chain(), keys, cues), index, 2)
            return (1 - radius / self.margin).relu().mean()


def _resting_drive(network: CSTLN, index: Tensor, dtype: torch.dtype) -> Tensor:
    return network.drive(bumps(index, (network.chain.rate,) * 2, network.n, dtype))


def _pseudo_inverse(chain: Chain, keys: Tensor, cues: Tensor) -> tuple[Tensor, Tensor]:
    """The drives [..., L, n] of the cues, and the weight [..., 1, M, n] of the map to them.

    The weight is in an orthonormal basis of the keys' span, where l2 lengths are the same.
    """
    # In float64 the QR decomposition runs on the CPU for MPS, which has no kernel for it.
    basis = to_compute_dtype(torch.linalg.qr(to_float64(keys.detach()).mT).Q.mT, keys)
    drive, weight = (
        chain.couple(chain.targets(to_compute_dtype(coefficients(rows, keys), keys)))
        for rows in (cues, basis)
    )
    return drive + chain.c, weight[..., None, :, :]


def _lp_radius(chain: Chain, drive: Tensor, weight: Tensor, index: Tensor, norm: float) -> Tensor:
    """Signed radii [...] of drives [..., n], under a map whose `weight` [..., d, n] broadcasts."""
    normals = polytopes.Normals.of(weight.mT, norm)
    return torch.maximum(*polytopes.side_radii(chain, drive, normals, index))


def _cone_radius(chain: Chain, drive: Tensor, weight: Tensor, index: Tensor, norm: float) -> Tensor:
    """As `_lp_radius`, for the best of the cones and the polytopes."""
    radii = [_wedge_radius(chain, drive, weight, index, norm, s) for s in useful_shapes(chain)]
    if chain.has_polytopes:
        radii.append(_lp_radius(chain, drive, weight, index, norm))
    return torch.stack(radii).amax(0)


def _wedge_radius(
    chain: Chain, drive: Tensor, weight: Tensor, index: Tensor, norm: float, steep: bool
) -> Tensor:
    """The signed distance [...] to the nearest wedge of one cone."""
    if norm == 2 or drive.shape[-1] == 2 or not index.numel():
        gram = weight.mT @ weight
        distances = wedge_distances(chain, drive[..., None, :], gram, index[..., None], steep, True)
        return distances.amin((-2, -1))
    weights = weight.reshape(-1, *weight.shape[-2:])
    owner = torch.arange(len(weights), device=index.device).view(weight.shape[:-2])
    radius = drive.new_empty(index.shape)
    for number, matrix in enumerate(weights):
        own = (owner == number).expand_as(index)
        radius[own] = _searched_radius(chain, drive[own], matrix, index[own], norm, steep)
    return radius


def _searched_radius(
    chain: Chain, drive: Tensor, weight: Tensor, index: Tensor, norm: float, steep: bool
) -> Tensor:
    """The l1 or l∞ distance [B] to the nearest wedge, which is found without gradient."""
    with torch.no_grad():
        linear = Affine(weight, torch.zeros_like(weight[0]))
        wedge, t, direction = ConeProof(chain, linear, torch.float64, norm, steep).nearest(
            drive, index
        )
    wedge, t, direction = (
        wedge.to(index.device),
        to_compute_dtype(t, drive),
        to_compute_dtype(direction, drive),
    )
    cone, cue = Cone(chain, index, drive, steep), torch.arange(len(index), device=index.device)
    face = cone.faces(drive)
    blend = face.lerp(-cone.split(drive), t[:, None, None, None]).flatten(1)[cue, wedge]
    of_face, of_split = cone.gradients(weight.T, cue, wedge)
    length = torch.linalg.vecdot(direction, of_face.lerp(-of_split, t[:, None]))
    return blend / length.clamp(min=torch.finfo(length.dtype).tiny)


def _voronoi_radius(keys: Tensor, cues: Tensor, index: Tensor) -> Tensor:
    """The signed distance [..., L] from each cue q to the nearest bisector of its own key h.

    That is the minimum over the other keys p of (|q - p|² - |q - h|²) / (2 |p - h|).
    """
    centre = keys.detach().mean(-2, keepdim=True)
    keys, cues = keys - centre, cues - centre
    scores = cues @ keys.mT - keys.square().sum(-1)[..., None, :] / 2
    apart = torch.cdist(keys.take_along_dim(index[..., None], -2), keys).clamp(min=1e-12)
    bisectors = (scores.gather(-1, index[..., None]) - scores) / apart
    return bisectors.scatter(-1, index[..., None], torch.inf).amin(-1)
