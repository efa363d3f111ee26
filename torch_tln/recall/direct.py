"""A recall as ordinary PyTorch code. Every function here needs the bank's lock to be held."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_tln._numerics import is_abstract, no_autocast
from torch_tln._products import exact_products
from torch_tln._transforms import rowwise
from torch_tln.dynamics.solver import SolverLike
from torch_tln.search.soft import soft_recall, straight_through
from torch_tln.search.support import identified, key_similarity
from torch_tln.storage.bank import Bank
from torch_tln.storage.layout import require_finite_cues


class Question(NamedTuple):
    """What is asked of a recall besides the values."""

    #: Whether to give the ids and similarities too.
    details: bool = False
    #: Whether the cues get the gradient of a soft recall.
    gradient: bool = False
    solver: SolverLike | None = None


def answer(bank: Bank, cues: Tensor, mask: Tensor | None, question: Question) -> tuple[Tensor, ...]:
    """For cues [B, d], the values [B, v], and with `details` the ids and similarities [B]."""
    bank.require_patterns()
    contents = bank.contents
    value, *details = rowwise(partial(_settled, bank, question), cues, mask)
    if question.gradient:
        with no_autocast(cues.device):
            value = straight_through(value, soft_recall(cues, contents.keys, contents.values, mask))
    return value, *details


def _settled(
    bank: Bank, question: Question, cues: Tensor, mask: Tensor | None
) -> tuple[Tensor, ...]:
    with exact_products(cues.device):
        position = locate(bank, cues, mask, question.solver)
    value, contents = bank.decoder.read(position), bank.contents
    if not question.details:
        return (value,)
    return value, contents.ids_at(position), key_similarity(cues, contents.keys, mask, position)


def locate(
    bank: Bank, cues: Tensor, mask: Tensor | None = None, solver: SolverLike | None = None
) -> Tensor:
    """The attractor [B] of each cue, or -1."""
    encoder = bank.encoder
    if not is_abstract(cues) and len(cues) == 0:
        return bank.contents.ids[:0]
    if mask is None and solver is None and encoder.checks_cues:
        try:
            return encoder.locate(cues)
        except ValueError:
            require_finite_cues(cues)
            raise
    require_finite_cues(cues)
    whole = cues if mask is None else encoder.complete(cues, mask)
    if solver is None:
        position = encoder.locate(whole)
    else:
        position = bank.network.settle(encoder(whole), solver=solver).index
    if mask is None:
        return position
    return position.where(identified(cues, encoder.keys, mask, position.clamp(min=0)), -1)
