"""What a certificate promises beyond the attractor: a label, a partial cue, and no rejection."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_tln._inputs import one_of
from torch_tln._numerics import dot_error, precise, rounded_down
from torch_tln.certify.certificate import Certificate, certify
from torch_tln.codec import Encoder, NearestEncoder
from torch_tln.search.comparison import placed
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
        within: How far from its key a cue may be: one number, or one per key.
    """
    nearest, norm = isinstance(encoder, NearestEncoder), options[1]
    if mask is not None and not nearest:
        raise ValueError(
            "No proof covers a mask with this encoder, whose way of filling in the hidden entries "
            'depends on the noise. Use encoder="nearest", or certify whole cues.'
        )
    # Under a mask, a tie between two keys gives no answer even if they share a label.
    by_class = nearest and classes is not None and (mask is None or bool(mask.all()))
    space, own = encoder.space, attractor.clamp(min=0)

    def short_of_rejection(limit: Tensor | None) -> Tensor | float:
        if limit is None:
            return torch.inf
        room = unrejected(
            cues, space.place(cues), space.points[own], limit, norm, mask, space.cosine
        )
        return rounded_down(room, cues)

    limit = within if within is None or within.ndim == 0 else within[own.to(within.device)]
    if mask is None and not by_class:
        return _capped(certify(encoder, cues, attractor, *options), short_of_rejection(limit))
    empty = certify(encoder, cues[:0], attractor[:0], *options)  # This checks the options.

    def proved(mask: Tensor | None, classes: Tensor | None, limit: Tensor | None) -> Tensor:
        radius = rounded_down(voronoi_radius(space, cues, own, norm, mask, classes), cues)
        return radius.clamp(max=short_of_rejection(limit)).where(attractor >= 0, 0)

    if not by_class or classes is None:
        radius = proved(mask, None, limit)
    elif within is None or within.ndim == 0:
        radius = proved(None, classes, limit)
    else:  # Another key of the label may take over, and then its own limit counts.
        group = classes.to(within.device)
        least = within.scatter_reduce(0, group, within, "amin", include_self=False)
        strictest = least[group[own.to(within.device)]]
        radius = proved(None, classes, strictest).maximum(proved(None, None, limit))
    side = None if empty.left is None else radius
    return Certificate(radius, attractor, side, side, {})


def unrejected(
    cues: Tensor,
    points: Tensor,
    keys: Tensor,
    limit: Tensor,
    norm: float,
    mask: Tensor | None,
    cosine: bool,
) -> Tensor:
    """The float64 radius [B] within which cues stay no further than `limit` from their `keys`.

    `points` and `keys` [B, d] are as the metric places them. It allows for the round-off of a
    distance in the cues' dtype.
    """
    offset = placed(points, mask, cosine) - placed(keys, mask, cosine)
    observed = cues.shape[1] if mask is None else precise(mask.sum(1))
    limit = limit.to(offset.device) * (1 - 2 * dot_error(cues.shape[1], cues.dtype))
    if not cosine:
        return room_in_ball(offset, limit, norm, observed)
    # Under a mask, a direction is rounded twice, and a key may have none left.
    chord, slack = (2 * limit).sqrt(), 4 * torch.finfo(cues.dtype).eps
    allowed, used = (
        2 * (c / 2).clamp(0, 1).asin() for c in (chord - slack, offset.norm(dim=1) + slack)
    )
    used = used.where(placed(keys, mask, cosine).any(1), torch.pi)
    room = room_in_angle(allowed - used, norm, observed).where(chord <= 2 + slack, torch.inf)
    return for_the_cues(room, cues, norm)


def _capped(proof: Certificate, most: Tensor | float) -> Certificate:
    radii = {name: getattr(proof, name) for name in ("radius", "left", "right")}
    return replace(proof, **{k: r.clamp(max=most) for k, r in radii.items() if r is not None})


def require_options(keep: str, labelled: bool) -> None:
    one_of("keep", keep, ("index", "label"))
    if keep == "label" and not labelled:
        raise ValueError(
            'keep="label" needs labels. Give them to store(), or add them by update().'
        )
