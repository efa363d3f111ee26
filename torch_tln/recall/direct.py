"""The questions that a bank answers, as ordinary PyTorch code. Hold its lock while asking."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import no_autocast, rows_at, to_float64, unit
from torch_tln._utils.precision import exact_products
from torch_tln._utils.tracing import is_abstract, rowwise
from torch_tln.dynamics.solver import SolverLike
from torch_tln.search.soft import soft_recall, straight_through
from torch_tln.storage import labels
from torch_tln.storage.bank import Bank
from torch_tln.storage.contents import Contents
from torch_tln.storage.layout import checked_limits, require_finite_cues


class Question(NamedTuple):
    """What is asked of a recall."""

    #: Whether to give the ids and similarities in place of the attractors.
    details: bool = False
    #: Whether the cues get the gradient of a soft recall.
    gradient: bool = False
    solver: SolverLike | None = None


def recall(
    bank: Bank, cues: Tensor, mask: Tensor | None, within: Tensor | None, question: Question
) -> tuple[Tensor, ...]:
    """For cues [B, d]: the values [B, v], then the attractors [B] or the ids and similarities."""
    value, *rest = rowwise(partial(_recall, bank, within, question), cues, mask)
    if question.gradient:
        with no_autocast(cues.device):
            value = straight_through(value, softened(bank.contents, cues, mask))
    return value, *rest


def softened(contents: Contents, cues: Tensor, mask: Tensor | None) -> Tensor:
    """The softmax mixture of the values [B, v], whose gradient a recall passes on."""
    space = contents.space
    if len(contents) == 0:
        return cues[:, :0] @ contents.values.to(cues.dtype)
    return soft_recall(unit(cues) if space.cosine else cues, space.points, contents.values, mask)


def classify(
    bank: Bank, cues: Tensor, mask: Tensor | None, within: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The ids [B], and the integer labels [B] if there are any."""

    def ids_and_labels(cues: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        position = locate(bank, cues, mask, within)
        return bank.contents.ids_at(position), _numbers(bank.contents, position)

    return rowwise(ids_and_labels, cues, mask)


def search(bank: Bank, cues: Tensor, mask: Tensor | None, k: int) -> tuple[Tensor, Tensor]:
    """The ids [B, k] of the nearest keys, and their distances."""

    def nearest(cues: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        require_finite_cues(cues)
        contents, count = bank.contents, min(k, len(bank.contents))
        rows, distance = (cues.new_empty(cues.shape[0], 0, dtype=t) for t in (torch.long, None))
        if count:
            with exact_products(cues.device):
                rows = contents.space.k_nearest(cues, count, mask)
            distance = rising(contents.space.distances(cues, rows, mask))
        pad = partial(torch.nn.functional.pad, pad=(0, k - count))
        return pad(contents.ids_at(rows), value=-1), pad(distance, value=torch.inf)

    return rowwise(nearest, cues, mask)


def rising(distance: Tensor) -> Tensor:
    """The order of neighbours is exact, so their rounded distances [B, k] must not undo it."""
    return distance if is_abstract(distance) else distance.cummax(1).values


def lookup(bank: Bank, ids: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The keys [B, d], values [B, v] and integer labels [B] of ids [B]."""

    def entries(ids: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        contents = bank.contents
        position = contents.rows_of(ids, blank=True)
        keys, values = (rows_at(column, position) for column in (contents.keys, contents.values))
        return keys, values, _numbers(contents, position)

    return rowwise(entries, ids)


def locate(
    bank: Bank,
    cues: Tensor,
    mask: Tensor | None = None,
    within: Tensor | None = None,
    solver: SolverLike | None = None,
) -> Tensor:
    """The attractor [B] of each cue; -1 if it reaches none, or is not `within` reach of its key."""
    space, count = bank.contents.space, len(bank.contents)
    if within is None:
        bank.require_patterns()
    else:
        within = checked_limits(within, count)
    if count == 0 or (not is_abstract(cues) and cues.shape[0] == 0):
        require_finite_cues(cues)
        return cues.new_full(cues.shape[:1], -1, dtype=torch.long)
    with exact_products(cues.device):
        position = settled(bank, cues, mask, solver)
        if mask is not None:
            position = position.where(space.identified(cues, position, mask), -1)
    if within is None:
        return position
    distance = space.distances(cues, position[:, None], mask)[:, 0]
    return position.where(is_within(distance, within, position), -1)


def is_within(distance: Tensor, within: Tensor, position: Tensor) -> Tensor:
    """Whether each distance [B] is at most the limit of its row `position` [B]."""
    limit = within if within.ndim == 0 else within.to(position.device)[position.clamp(min=0)]
    return (to_float64(distance) <= to_float64(limit)).to(position.device)


def settled(
    bank: Bank, cues: Tensor, mask: Tensor | None = None, solver: SolverLike | None = None
) -> Tensor:
    """The attractor [B] on which each cue ends, or -1. Call it with exact products."""
    encoder = bank.encoder
    if mask is None and solver is None and encoder.checks_cues:
        try:
            return encoder.locate(cues)
        except ValueError:
            require_finite_cues(cues)
            raise
    require_finite_cues(cues)
    whole = cues if mask is None else encoder.complete(cues, mask)
    if solver is None:
        return encoder.locate(whole)
    position = bank.network.settle(encoder(whole), solver=solver).index
    return position.where(whole.any(1), -1) if bank.contents.space.cosine else position


def _recall(
    bank: Bank, within: Tensor | None, question: Question, cues: Tensor, mask: Tensor | None
) -> tuple[Tensor, ...]:
    position, contents = locate(bank, cues, mask, within, question.solver), bank.contents
    value = rows_at(contents.values, position)
    if not question.details:
        return value, position
    if len(contents) == 0:
        return value, position, cues.new_zeros(cues.shape[0])
    return value, contents.ids_at(position), contents.space.similarity(cues, position, mask)


def _numbers(contents: Contents, position: Tensor) -> Tensor:
    """The integer labels of these rows; -1 for -1, and where labels are not integers."""
    if contents.label_type is not int:
        return torch.full_like(position, -1)
    if is_abstract(position):
        table = position.new_tensor(list(contents.labels.values()))
        return table[position.clamp(min=0)].where(position >= 0, -1)
    found = contents.labels_of(contents.ids_at(position))
    return labels.shaped(found, int, position.shape, position.device)
