"""What a certificate promises beyond the attractor: a label, a partial cue, and no rejection."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_tln._utils.numerics import dot_error, round_down, to_float64
from torch_tln._utils.validation import one_of
from torch_tln.certify.certificate import Certificate, certify
from torch_tln.codec import Encoder, NearestEncoder
from torch_tln.search.comparison import placed
from torch_tln.search.space import directions
from torch_tln.search.voronoi import for_the_cues, room_in_angle, room_in_ball, voronoi_radius


def guarantee(
    encoder: Encoder,
    cues: Tensor,
    attractor: Tensor,
    options: tuple[str, float, str],
    mask: Tensor | None,
    classes: Tensor | None,
    within: Tensor | None,
) -> Certificate:
    """For cues [B, d] that should reach `attractor` [B], by the (method, norm, domain) `options`.

    Args:
        mask: The observed entries, [1 or B, d].
        classes: A number [M] per label, if it is enough that the label stays.
        within: How far from its key a cue may be, in float64: one number, or one per key.
    """
    nearest, norm = isinstance(encoder, NearestEncoder), options[1]
    if mask is not None and not nearest:
        raise ValueError(
            "No proof covers a mask with this encoder, whose way of filling in the hidden entries "
            'depends on the noise. Use encoder="nearest", or certify whole cues.'
        )
    space, own = encoder.space, attractor.clamp(min=0)
    labelled = nearest and classes is not None and by_label(mask)

    def capped(radius: Tensor, limits: Tensor | None) -> Tensor:
        if limits is None:
            return radius
        limit = limits[own.to(limits.device)] if limits.ndim else limits
        room = unrejected(cues, space.points[own], limit, norm, mask, space.cosine)
        return radius.minimum(round_down(room, cues))

    def proved(mask: Tensor | None, classes: Tensor | None, limits: Tensor | None) -> Tensor:
        radius = round_down(voronoi_radius(space, cues, own, norm, mask, classes), cues)
        return capped(radius, limits).where(attractor >= 0, 0)

    if mask is None and not labelled:
        proof = certify(encoder, cues, attractor, *options)
        radii = {name: getattr(proof, name) for name in ("radius", "left", "right")}
        limited: dict = {name: capped(r, within) for name, r in radii.items() if r is not None}
        return replace(proof, **limited)
    unasked = certify(encoder, cues[:0], attractor[:0], *options)  # This checks the options.
    if not labelled or classes is None:
        radius = proved(mask, None, within)
    elif within is None or within.ndim == 0:
        radius = proved(None, classes, within)
    else:
        radius = proved(None, classes, strictest(within, classes))
        radius = radius.maximum(proved(None, None, within))
    side = None if unasked.left is None else radius
    return Certificate(radius, attractor, side, side, {})


def require_options(keep: str, labelled: bool) -> None:
    one_of("keep", keep, ("index", "label"))
    if keep == "label" and not labelled:
        raise ValueError('keep="label" needs labels. Give them to store(), or to update().')


def by_label(mask: Tensor | None) -> bool:
    """Whether the bound for labels applies. Under a mask, a tie within one label is fatal too."""
    return mask is None or bool(mask.all())


def strictest(within: Tensor, classes: Tensor) -> Tensor:
    """For each key [M], the least limit in its class, any of whose keys may take a cue over."""
    classes = classes.to(within.device)
    return within.scatter_reduce(0, classes, within, "amin", include_self=False)[classes]


def unrejected(
    cues: Tensor, points: Tensor, limit: Tensor, norm: float, mask: Tensor | None, cosine: bool
) -> Tensor:
    """The float64 radius [B] within which cues stay no further than `limit` from `points` [B, d].

    It allows for the round-off of a distance in the cues' dtype.
    """
    key = placed(points, mask, cosine)
    offset = placed(directions(cues) if cosine else cues, mask, cosine) - key
    observed = cues.shape[1] if mask is None else to_float64(mask.sum(1))
    limit = limit.to(offset.device) * (1 - 2 * dot_error(cues.shape[1], cues.dtype))
    if not cosine:
        return room_in_ball(offset, limit, norm, observed)
    slack = 4 * torch.finfo(cues.dtype).eps  # for rounding the directions
    chords = (2 * limit).sqrt() - slack, offset.norm(dim=1) + slack
    allowed, used = (2 * (chord / 2).clamp(0, 1).asin() for chord in chords)
    room = room_in_angle(allowed - used.where(key.any(1), torch.pi), norm, observed)
    return for_the_cues(room.where(chords[0] <= 2, torch.inf), cues, norm)
