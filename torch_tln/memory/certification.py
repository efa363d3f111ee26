"""The rules of certificates, written once against a `Table` and an `Index`.

A proof shows that a cue keeps its attractor. These rules extend it to what a recall promises
beyond that: a label, a partial cue, a limit on the distance, and a cue that has to be rounded.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import round_down, safe_norm, to_float64
from torch_tln._utils.tracing import unwrap
from torch_tln._utils.validation import Batch, as_tensor, one_of
from torch_tln.certify import certificate
from torch_tln.certify.certificate import Certificate
from torch_tln.certify.lipschitz import BoundedFeatures
from torch_tln.memory.labels import class_numbers
from torch_tln.memory.layout import Query
from torch_tln.memory.queries import lead_ratio, locate, require_recall, row_filter
from torch_tln.memory.state import State
from torch_tln.search.bisectors import Noise
from torch_tln.search.metric import ROUND_OFF, stretch


class CertifyOptions(NamedTuple):
    """The options of `certify` that say what is to be proved, and how."""

    method: str | None
    norm: float
    domain: str
    keep: str
    #: The least and the greatest value of each entry of a noisy cue, as float64 [1 or B, d].
    bounds: tuple[Tensor, Tensor] | None = None

    def for_cues(self, places: Tensor) -> "CertifyOptions":
        if self.bounds is None:
            return self
        low, high = (b if len(b) == 1 else b[places.to(b.device)] for b in self.bounds)
        return self._replace(bounds=(low, high))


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


def at_the_input(proof: Certificate, found: BoundedFeatures, norm: float, size: int) -> Certificate:
    """Turn l2 radii [B, ...] around features into radii around their inputs of `size` entries."""
    if proof.radius.shape[:1] != found.error.shape:
        raise ValueError(
            f"`through` gives features of shape {tuple(found.features.shape)}, which the memory "
            "does not read as a batch of cues. Build the memory with the shape of one feature."
        )

    def scaled(radius: Tensor) -> Tensor:
        in_l2 = found.input_radius(radius.movedim(0, -1)).movedim(-1, 0)
        return round_down(to_float64(in_l2) * ((1 - ROUND_OFF) / stretch(norm, size)), radius)

    return _with_radii(proof, scaled)


def as_bounds(bounds: Any, cues: Batch, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """`(low, high)` as float64 rows [1 or B, d], widened to hold their rounding like a cue's."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), such as (0, 1), not {bounds!r}.")
    low, high = (_bound_rows(bound, cues, shape) for bound in bounds)
    if not (low <= high).all():
        raise ValueError("bounds must be (low, high) with low <= high in every entry, and no NaN.")
    dtype = cues.rows.dtype if cues.rows.is_floating_point() else low.dtype
    return low.minimum(low.to(dtype).double()), high.maximum(high.to(dtype).double())


def require_within_bounds(
    cues: Tensor, bounds: tuple[Tensor, Tensor], mask: Tensor | None = None
) -> None:
    wide = to_float64(cues)
    outside = (wide < bounds[0]) | (wide > bounds[1])
    if (outside := outside if mask is None else outside & mask.to(wide.device)).any():
        cue, entry = outside.nonzero()[0].tolist()
        raise ValueError(
            f"Entry {entry} of cue {cue} is {wide[cue, entry].item():.9g}, which is outside the "
            "bounds. Clamp the cues to them, or widen them."
        )


def _bound_rows(bound: Any, cues: Batch, shape: tuple[int, ...]) -> Tensor:
    device, size = to_float64(cues.rows[:0]).device, math.prod(shape)
    tensor = unwrap(as_tensor("bounds", bound)).detach().to(device).double()
    for lead in ((), cues.lead):
        for form in (cues.form, shape, (size,)):
            with suppress(RuntimeError):
                return tensor.broadcast_to((*lead, *form)).reshape(-1, size)
    raise ValueError(
        f"A bound has shape {tuple(tensor.shape)}, which does not broadcast to the cues' "
        f"{(*cues.lead, *cues.form)}. Give a number, or one for each entry."
    )


def check_options(state: State, query: Query, options: CertifyOptions) -> None:
    encoder, (method, norm, domain, keep, _) = state.encoder, options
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
    cues, table, encoder, (method, norm, domain, *_) = (
        query.cues,
        state.table,
        state.encoder,
        options,
    )
    limits = None if query.within is None else to_float64(unwrap(query.within))
    if options.bounds is not None:
        require_within_bounds(cues, options.bounds, query.mask)
    if len(table) == 0:  # With `within`, every cue is a stranger.
        return Certificate(torch.zeros_like(cues[:, 0]), rows, None, None, {})
    if encoder.finds_nearest:
        radius = _nearest_radius(state, query, rows, limits, options._replace(bounds=None))
        if options.bounds is not None:  # Round-off must not make the radius smaller with bounds.
            radius = radius.maximum(_nearest_radius(state, query, rows, limits, options))
        radius = round_down(radius, cues).where(rows >= 0, 0)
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
    allowed, noise = row_filter(table, query), Noise(norm)
    if options.bounds is not None:
        low, high = (bound - to_float64(cues) for bound in options.bounds)
        noise = Noise(norm, low=low.clamp(max=0), high=high.clamp(min=0))

    def limited(radius: Tensor, limits: Tensor | None) -> Tensor:
        if limits is None:
            return radius
        return radius.minimum(_room_within(state, query, rows, limits, norm))

    # Under a mask, a tie between two keys of one label recalls nothing, so the key must stay.
    if mask is not None and not mask.all():
        radius = index.radius(
            cues, rows, noise._replace(mask=mask, ratio=lead_ratio(index.metric, mask)), allowed
        )
        return limited(radius.where(mask.any(1).to(radius.device), 0), limits)
    if options.keep == "index":
        return limited(index.radius(cues, rows, noise, allowed), limits)
    of_label = index.radius(cues, rows, noise, table.with_labels(allowed, table.labels_of(rows)))
    if limits is None or limits.ndim == 0:
        return limited(of_label, limits)
    # Any key of the label may take the cue over, so the least limit of the label counts.
    classes = class_numbers(table.labels_of(table.all_rows()), cues.device)
    classes = classes.unique(return_inverse=True)[1].to(limits.device)
    least = limits.scatter_reduce(0, classes, limits, "amin", include_self=False)[classes]
    of_index = limited(index.radius(cues, rows, noise, allowed), limits)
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
