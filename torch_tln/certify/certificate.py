"""Choose a method, and round what it proves down to the memory's precision."""

from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_tln._utils.numerics import round_down
from torch_tln._utils.torch_compat import register_result
from torch_tln._utils.validation import one_of
from torch_tln.certify import sdp
from torch_tln.certify.sdp import DOMAINS
from torch_tln.certify.wedges import ConeProof
from torch_tln.codec import Encoder
from torch_tln.dynamics.cone import useful_shapes
from torch_tln.dynamics.polytopes import DUAL


# Lightning moves a dataclass to a device by assigning to a copy, so this one is not frozen.
@dataclass
class Certificate:
    """Noise whose norm is below `radius` provably leaves the recalled id at `index`.

    Attributes:
        radius: One radius [...] for each cue or stored pattern. Zero proves nothing.
        index: The recalled ids [...], or -1.
        left, right: For the LP, the radii in the two polytopes, of which `radius` is the larger.
        reasons: Why the SDP certified nothing, by position in the flattened radii.
    """

    radius: Tensor
    index: Tensor
    left: Tensor | None
    right: Tensor | None
    reasons: dict[int, str]


register_result(Certificate)


def check_options(method: str, norm: float, domain: str) -> None:
    one_of("method", method, ("cone", "lp", "sdp", "best"))
    one_of("norm", norm, DUAL)
    one_of("domain", domain, DOMAINS)


def certify(
    encoder: Encoder, cues: Tensor, attractor: Tensor, method: str, norm: float, domain: str
) -> Certificate:
    """For cues [B, d] and the attractors [B] that they should reach, with -1 for none."""
    if method == "best":
        return _best(encoder, cues, attractor, norm, domain)
    try:
        if method == "cone":
            return _cone(encoder, cues, attractor, norm)
        if method == "lp":
            return _lp(encoder, cues, attractor, norm)
        radius, reasons = sdp.encoder_radii(encoder, cues, attractor, norm, domain)
    except NotImplementedError as error:
        raise ValueError(str(error)) from None
    return Certificate(round_down(radius, cues), attractor, None, None, reasons)


def _lp(encoder: Encoder, cues: Tensor, attractor: Tensor, norm: float) -> Certificate:
    """A ball inside either polytope is inside the basin, so the larger side counts."""
    sides = encoder.radii(cues, attractor.clamp(min=0), norm)
    left, right = (torch.where(attractor >= 0, round_down(side, cues), 0) for side in sides)
    return Certificate(left.maximum(right), attractor, left, right, {})


def _cone(encoder: Encoder, cues: Tensor, attractor: Tensor, norm: float) -> Certificate:
    """The larger of the cone's radius and the encoder's own `radii`, as far as each applies.

    For an affine encoder those are the LP's, whose polytopes reach beyond the cone in places.
    """
    chain, own, radii = encoder.network.chain, attractor.clamp(min=0), []
    if chain.has_cone:
        with suppress(NotImplementedError):
            drive = encoder.drive()
            for steep in useful_shapes(chain):
                radii.append(ConeProof(chain, drive, cues.dtype, norm, steep).radii(cues, own))
    try:
        radii.extend(encoder.radii(cues, own, norm))
    except ValueError:
        if chain.has_polytopes:
            raise
        chain.require_cone("The cone certificate")
        if not radii:
            raise
    radius = torch.stack([round_down(radius, cues) for radius in radii]).amax(0)
    return Certificate(torch.where(attractor >= 0, radius, 0), attractor, None, None, {})


def _best(
    encoder: Encoder, cues: Tensor, attractor: Tensor, norm: float, domain: str
) -> Certificate:
    proofs, refusals = [], []
    for method in ("lp", "cone", "sdp"):
        try:
            proofs.append(certify(encoder, cues, attractor, method, norm, domain))
        except ValueError as error:
            refusals.append(str(error))
    if not proofs:
        raise ValueError("No certificate applies. " + " ".join(dict.fromkeys(refusals)))
    radius = torch.stack([proof.radius for proof in proofs]).amax(0)
    return replace(proofs[0], radius=radius, reasons=proofs[-1].reasons)
