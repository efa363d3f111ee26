"""The rules of certificates, written once against a `Table` and an `Index`.

A proof shows that a cue keeps its attractor. These rules extend it to what a recall promises
beyond that: a label, a partial cue, a limit on the distance, and a cue that has to be rounded.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import round_down, safe_norm, to_float64
from torch_tln._utils.tracing import unwrap
from torch_tln._utils.validation import one_of
from torch_tln.certify import certificate
from torch_tln.certify.certificate import Certificate
from torch_tln.memory.labels import class_numbers
from torch_tln.memory.layout import Query
from torch_tln.memory.queries import lead_ratio, locate, require_recall, row_filter
from torch_tln.memory.state import State
from torch_tln.search.bisectors import Noise


class CertifyOptions(NamedTuple):
    """The options of `certify` that say what is to be proved, and how."""

    method: str | None
    norm: float
    domain: str
    keep: str


def certify_cues(
    state: State, query: Query, options: CertifyOptions, given: torch.dtype
) -> Certificate:
    """For a query whose cues came in the dtype `given`."""
    check_options(state, query, options)
    proof, cues = _prove(state, query, locate(state, query), options), query.cues
    if given.is_floating_point and given.itemsize <= cues.dtype.itemsize:
        return proof
    # The memory rounds the cue, and will round the noisy cue. Each entry of either moves by at most
    # half the dtype's epsilon times its size, or by less than its smallest normal number.
    info = torch.finfo(cues.dtype)
    shift = 1.01 * info.eps * safe_norm(to_float64(cues), options.norm) + cues.shape[1] * info.tiny

    def reduced(radius: Tensor) -> Tensor:
        rest = (to_float64(radius) - shift) * (1 - 2 * info.eps)
        return round_down(rest.nan_to_num(0, torch.inf).clamp(min=0), cues)

    return _with_radii(proof, reduced)


def certify_stored(
    state: State, query: Query, rows: Tensor, options: CertifyOptions
) -> Certificate:
    """For a query whose cues are the keys of `rows` [B]. A filter may let them recall others."""
    check_options(state, query, options)
    require_recall(state, query)
    filtered = query.among is not None or query.exclude is not None
    return _prove(state, query, locate(state, query) if filtered else rows, options)


def check_options(state: State, query: Query, options: CertifyOptions) -> None:
    encoder, (method, norm, domain, keep) = state.encoder, options
    certificate.check_options(encoder.certificate if method is None else method, norm, domain)
    one_of("keep", keep, ("index", "label"))
    if keep == "label" and state.table.label_type is None and len(state.table):
        raise ValueError('keep="label" needs labels. Give them to store(), or to update().')
    if encoder.finds_nearest and method == "sdp":
        raise ValueError(
            'The nearest encoder is not affine, so the SDP does not apply. Use method="lp", '
            "whose radii are exact for this encoder."
        )
    if query.mask is not None and not encoder.finds_nearest and len(state.table):
        raise ValueError(
            "No proof covers a mask with this encoder, whose way of filling in the hidden entries "
            'depends on the noise. Use encoder="nearest", or certify whole cues.'
        )


def _prove(state: State, query: Query, rows: Tensor, options: CertifyOptions) -> Certificate:
    """For cues that recall `rows` [B]."""
    cues, table, encoder, (method, norm, domain, _) = (
        query.cues,
        state.table,
        state.encoder,
        options,
    )
    limits = None if query.within is None else to_float64(unwrap(query.within))
    if len(table) == 0:  # With `within`, every cue is a stranger.
        return Certificate(torch.zeros_like(cues[:, 0]), rows, None, None, {})
    if encoder.finds_nearest:
        radius = round_down(_nearest_radius(state, query, rows, limits, options), cues)
        radius = radius.where(rows >= 0, 0)
        side = None if method == "cone" else radius
        return Certificate(radius, table.ids_of(rows), side, side, {})
    method = encoder.certificate if method is None else method
    proof = certificate.certify(encoder, cues, rows, method, norm, domain)
    if limits is not None:
        room = round_down(_room_within(state, query, rows, limits, norm), cues)
        proof = _with_radii(proof, room.minimum)
    return replace(proof, index=table.ids_of(rows))


def _nearest_radius(
    state: State, query: Query, rows: Tensor, limits: Tensor | None, options: CertifyOptions
) -> Tensor:
    """The float64 radius [B] for the nearest encoder."""
    (cues, mask, *_), table, index, norm = query, state.table, state.index, options.norm
    allowed = row_filter(table, query)

    def limited(radius: Tensor, limits: Tensor | None) -> Tensor:
        if limits is None:
            return radius
        return radius.minimum(_room_within(state, query, rows, limits, norm))

    # Under a mask, a tie between two keys of one label recalls nothing, so the key must stay.
    if mask is not None and not mask.all():
        radius = index.radius(
            cues, rows, Noise(norm, mask, lead_ratio(index.metric, mask)), allowed
        )
        return limited(radius.where(mask.any(1).to(radius.device), 0), limits)
    if options.keep == "index":
        return limited(index.radius(cues, rows, Noise(norm), allowed), limits)
    of_label = index.radius(
        cues, rows, Noise(norm), table.with_labels(allowed, table.labels_of(rows))
    )
    if limits is None or limits.ndim == 0:
        return limited(of_label, limits)
    # Any key of the label may take the cue over, so the least limit of the label counts.
    classes = class_numbers(table.labels_of(table.all_rows()), cues.device)
    classes = classes.unique(return_inverse=True)[1].to(limits.device)
    least = limits.scatter_reduce(0, classes, limits, "amin", include_self=False)[classes]
    of_index = limited(index.radius(cues, rows, Noise(norm), allowed), limits)
    return limited(of_label, least).maximum(of_index)


def _room_within(state: State, query: Query, rows: Tensor, limits: Tensor, norm: float) -> Tensor:
    """The float64 radius [B] within which each cue stays within the limit of its key."""
    limit = limits[state.table.positions(rows).to(limits.device)] if limits.ndim else limits
    keys = state.index.reconstruct(rows)
    return state.index.metric.room_within(query.cues, keys, limit, norm, query.mask)


def _with_radii(proof: Certificate, change: Callable[[Tensor], Tensor]) -> Certificate:
    left, right = (None if side is None else change(side) for side in (proof.left, proof.right))
    return replace(proof, radius=change(proof.radius), left=left, right=right)


def reshaped(proof: Certificate, lead: tuple[int, ...]) -> Certificate:
    shaped = _with_radii(proof, lambda radius: radius.reshape(lead))
    return replace(shaped, index=proof.index.reshape(lead))
