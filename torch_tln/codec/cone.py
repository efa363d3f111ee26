"""The affine encoder that is trained for the cone certificate."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_tln._utils.numerics import chunks, compute_dtype, dot_error, to_compute_dtype, to_float64
from torch_tln.codec import consolidation, initialisation
from torch_tln.codec.affine import AffineEncoder
from torch_tln.codec.encoder import Encoder
from torch_tln.codec.initialisation import Initialisation, find_mixture
from torch_tln.codec.objectives import ConeObjective
from torch_tln.codec.span import Span, limits
from torch_tln.dynamics import CSTLN, Chain, cone
from torch_tln.dynamics.chain import SINGULAR, WEAK

REMEDY = 'Use encoder="nearest", which holds any patterns.'
#: Seconds of training before a progress bar appears.
PROGRESS_DELAY = 2.0
#: Training is in float32, which cannot part keys whose limit is below this share of their range.
RESOLUTION = 1e-6
#: Levels of the worst radius, as a share of its limit. Below the first, a map that was only
#: fine-tuned is trained in full, unless the map before it was about as weak. Below the second, a
#: full training tries another initialisation too. Below the third, the memory counts as fragile.
FAIR, POOR, FRAGILE = 0.4, 0.15, 0.02


class Candidate(NamedTuple):
    """A map as it would be held, its smallest `radius`, and its `worst` share of a limit.

    Both are at most zero unless each key is in its cone, and `weakest` is the row of the worst.
    """

    weight: Tensor
    bias: Tensor
    radius: float
    worst: float
    weakest: int


class ConeEncoder(AffineEncoder):
    """An affine map to the drive, which `store` trains to put each pattern deep in its cone.

    The patterns may be linearly dependent, but none may be a mixture of others. Storing more goes
    on from the present map. Whenever a pattern leaves, the map is trained from the others alone,
    which gives exactly the map of a new memory that stores them at once.

    Example:
        >>> from torch_tln import AssociativeMemory
        >>> memory = AssociativeMemory(2, encoder="cone")
        >>> _ = memory.store([[1.0, 1.0], [1.0, -1.0], [-1.0, -1.0], [-1.0, 1.0]])
        >>> memory.recall([0.8, -1.1]).index
        tensor(1)
    """

    certificate = "cone"
    floor = SINGULAR

    def __init__(self) -> None:
        super().__init__()
        self._worst, self._weakest = 1.0, 0

    def attach(self, network: CSTLN) -> None:
        """Join a memory. The memory calls this once.

        Args:
            network: The memory's chain.

        Raises:
            ValueError: If the chain has no cone, or this encoder serves a memory already.
        """
        _require_cone(network.chain)
        super().attach(network)

    def fit(self, kept: int) -> None:
        """Catch up with `keys`. The memory calls this after every change.

        Args:
            kept: How many of the first keys are the ones seen last time.

        Raises:
            ValueError: If a key is a mixture of others or too close to one, if training finds no
                basin for it, or if there are more than 2,000.
        """
        _require_cone(self.network.chain)
        count = len(self.keys)
        if count < 2:
            self._adopt(self._constant())
        elif kept == count and (current := self._current()).radius > 0:
            self._adopt(current)  # After a cast or a load, the map still recalls every key.
        else:
            span, trained = self._span(), None
            if 2 <= kept < count <= 2 * kept:
                trained = self._fine_tune(span, count - kept)
            if trained is None or trained.worst < min(FAIR, 0.9 * self._worst):
                trained = _better(self._train_from_scratch(span, progress=True), trained)
            if trained.radius <= 0:
                raise ValueError(
                    f"Training found no basin for the pattern that would come after "
                    f"{trained.weakest} others. It is too close to another one or to a mixture of "
                    f"others, or too many patterns share too few dimensions. {REMEDY}"
                )
            self._adopt(trained)

    def consolidate(self, progress: bool) -> bool:
        """Train the map from scratch, in place of the one that was fine-tuned store by store.

        Args:
            progress: Whether a long run shows a progress bar.

        Returns:
            Whether the map changed, which it does only if the smallest radius grows.
        """
        if len(self.keys) < 2:
            return False
        trained = self._train_from_scratch(self._span(), progress)
        better = trained.radius > self._current().radius
        if better:
            self._adopt(trained)
        return better

    def complete(self, cues: Tensor, mask: Tensor) -> Tensor:
        """Fill in the missing entries of cues from the key that is nearest on the observed ones.

        The least squares of the pseudo-inverse would not do, because a mixture of dependent keys
        can explain any observed entries.

        Args:
            cues: Cues [B, d], with zeros where they are not observed.
            mask: True where they are observed, [1, d] or [B, d].

        Returns:
            The completed cues [B, d].
        """
        return Encoder.complete(self, cues, mask)

    def weakness(self) -> str | None:
        """Say whether the memory has become fragile.

        Returns:
            A warning's text if the worst radius is below 2% of its limit, and otherwise None.
        """
        if self._worst >= FRAGILE:
            return None
        return (
            f"The memory has become fragile: the certified radius of the pattern that comes after "
            f"{self._weakest} others is {self._worst:.1%} of what is possible. Call consolidate() "
            'after storing, forget() some patterns, or use encoder="nearest".'
        )

    def _span(self) -> Span:
        """The keys' coordinates. Refuses whatever can be refused without training."""
        consolidation.require_size(len(self.keys), "The cone encoder")
        p = to_float64(self.keys)
        limit, row = self._limits().flip(0).min(0)
        if not limit > RESOLUTION * (p - p.mean(0)).norm(dim=1).max():
            raise ValueError(
                f"The pattern that would come after {len(p) - 1 - int(row)} others is so close to "
                f"another one, for the range of the patterns, that training would confuse them. "
                f"{REMEDY}"
            )
        span = Span(self.keys)
        if (mixture := find_mixture(span, self.keys)) is not None:
            raise ValueError(
                f"The pattern that would come after {mixture} others is a mixture (a weighted "
                f"mean) of other patterns, so the cone encoder has no basin for it. {REMEDY}"
            )
        return span

    def _constant(self) -> Candidate:
        """With one attractor or none, every cue gets the same drive."""
        weight = to_compute_dtype(
            self.keys.new_zeros(self.network.n, self.keys.shape[1]), self.keys
        )
        return Candidate(weight, weight[:, 0] + self.network.chain.rate, torch.inf, 1.0, 0)

    def _current(self) -> Candidate:
        return self._evaluate(self.drive_weight, self.drive_bias)

    def _fine_tune(self, span: Span, added: int) -> Candidate:
        steps = min(consolidation.CONE_STEPS, round(consolidation.ONLINE_STEPS * added**0.7))
        init = initialisation.from_previous(span, self.drive_weight, self.drive_bias)
        return self._train(span, init, steps, progress=True)

    def _train_from_scratch(self, span: Span, progress: bool) -> Candidate:
        trained = self._train(
            span, initialisation.from_ridge(span), consolidation.CONE_STEPS, progress
        )
        if trained.worst < POOR and len(span) <= initialisation.MAX_HULL_PATTERNS:
            init = initialisation.from_hull(span)
            for floor in (WEAK, SINGULAR):  # Large target states are better than a refusal.
                for steps in (0, consolidation.CONE_STEPS):
                    trained = _better(trained, self._train(span, init, steps, progress, floor))
                if trained.radius > 0:
                    break
        return trained

    def _train(
        self, span: Span, init: Initialisation, steps: int, progress: bool, floor: float = WEAK
    ) -> Candidate:
        objective = ConeObjective(self.network.chain, span, init, floor)
        return self._evaluate(*consolidation.train(objective, steps, progress, PROGRESS_DELAY))

    def _limits(self) -> Tensor:
        return limits(self.keys, torch.arange(len(self.keys), device=self.keys.device))

    def _evaluate(self, weight: Tensor, bias: Tensor) -> Candidate:
        """Round a map to the precision of a recall, and measure the keys' radii under it."""
        weight, bias = to_compute_dtype(weight, self.keys), to_compute_dtype(bias, self.keys)
        chain, a, b, p = (
            self.network.chain,
            to_float64(weight),
            to_float64(bias),
            to_float64(self.keys),
        )
        drive, gram = torch.addmm(b, p, a.T), a @ a.T
        # Twice the round-off that the certificate allows for, so that its radius is positive too.
        error = torch.addmm(b.abs() + chain.mu, p.abs(), a.abs().T)
        error *= 2 * dot_error(p.shape[1] + 16, compute_dtype(self.keys.dtype))
        own, radii = torch.arange(len(p), device=p.device), []
        for part in chunks(len(p), 16 * len(b)):
            radius = cone.wedge_distances(chain, drive[part], gram, own[part]).amin(1)
            robust = _robustly_inside(
                cone.Cone(chain, own[part], drive[part]), drive[part], error[part]
            )
            radii.append(
                radius.where(robust, radius.clamp(max=0)).nan_to_num(-torch.inf, torch.inf)
            )
        radius = torch.cat(radii)
        worst, row = (radius / self._limits()).min(0)
        return Candidate(weight, bias, radius.min().item(), worst.item(), int(row))

    def _adopt(self, trained: Candidate) -> None:
        self.drive_weight, self.drive_bias, _, self._worst, self._weakest = trained
        self.consolidated = len(self.keys) > 0

    def extra_repr(self) -> str:
        return ""


def _require_cone(chain: Chain) -> None:
    if not chain.has_cone:
        raise ValueError(
            f"The cone encoder needs delta > 2 (1 - epsilon), which epsilon={chain.epsilon} with "
            f'delta={chain.delta} does not meet. Raise epsilon or delta, or use encoder="nearest".'
        )


def _better(first: Candidate, second: Candidate | None) -> Candidate:
    return second if second is not None and second.worst > first.worst else first


def _robustly_inside(cones: cone.Cone, drive: Tensor, error: Tensor) -> Tensor:
    """Whether the drives [B, n] stay in their cones when each entry moves by up to `error`."""
    face_error, split_error = cones.spreads(error)
    slack = cones.counted(cones.faces(drive) - face_error, leads=False)
    holds = (slack > 0).unflatten(-1, (2, -1)).all(-1)
    return (holds | (cones.split(drive) + split_error < 0)[..., 0, 0]).all(-1)
