"""What training maximises: the radii in the paper's polytopes or in the cones, less a loss."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln.codec.initialisation import RIDGE, Initialisation
from torch_tln.codec.span import Span
from torch_tln.dynamics import Chain, cone, polytopes
from torch_tln.dynamics.chain import WEAK, split_modes

#: Adam's learning rate. That of a weight is less, so that a whole row moves by this share of its
#: length.
LEARNING_RATE = 0.1
#: A cue counts in `ConfusionLoss` if its margin is at least this share of its pattern's limit,
#: scaled as the cue is.
MIN_MARGIN = 0.1


class Objective(ABC):
    """A map in training, and the sets in which it should place the `span`'s points."""

    #: How sharp the soft minimum over a pattern's distances is, at the first step and at the last.
    sharpness: tuple[float, float]
    #: The parameters and their learning rates, as Adam takes them.
    groups: list[dict[str, Any]]
    #: The share of the steps over which the rates rise at first.
    warm_up = 0.0
    #: Adam's β₁.
    momentum = 0.9

    def __init__(self, chain: Chain, span: Span, floor: float = WEAK) -> None:
        self.chain, self.span = chain, span
        self.points, self.limit = span.points.float(), span.limit.float()
        self.own = torch.arange(len(span), device=self.points.device)
        self.weak = split_modes(chain, len(span) + 1, span.points, floor)[0]

    @abstractmethod
    def map(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The weight [n, r] and the bias [n], with no part along the weak modes."""

    @abstractmethod
    def measure(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        """Signed distances [M, k] whose least is each pattern's radius, and any other loss."""


class CueMixture(NamedTuple):
    """For each pattern m, the cue `own` pₘ + `other` pₘ₊ₛ with s = `shift`, around the chain.

    `weight` is the share of these cues in the loss.
    """

    weight: float
    own: float
    other: float = 0.0
    shift: int = 0


class ConfusionLoss:
    """How often noisy, faint and blended `cues` go astray, as a loss that needs no samples.

    A radius sees only a pattern's nearest face. It ignores how many faces are near, and what
    happens beyond the limit, where a cue's nearest pattern may still be clear. There the network
    nearly follows a simple rule: the neuron with the largest drive wins, with the more strongly
    driven of its two neighbours. Gaussian noise breaks each comparison in that rule with a chance
    that has a closed form.

    A cue's *margin* is its distance to the nearest bisector between its own pattern and another.
    The noise has the σ `noise` [M] around the patterns themselves, and shrinks with the margin, as
    the weight does. CueMixture that are nearer to another pattern, or nearly so, do not count.
    """

    def __init__(self, span: Span, cues: list[CueMixture], noise: Tensor) -> None:
        weight, own, other, shift = span.points.new_tensor(cues).T[..., None]
        self._others = (torch.arange(len(span), device=own.device) + shift.long()) % len(span)
        self._own, self._other = own.float()[..., None], other.float()[..., None]
        self._blends, self._origin = any(kind.other for kind in cues), span.origin.float()
        squares = span.points.square().sum(1) - 2 * self._mixed(
            span.points @ span.origin, span.points @ span.points.T
        )
        bisectors = (squares - squares.diagonal(0, 1, 2)[..., None]) / (2 * span.distances)
        bisectors.diagonal(0, 1, 2).fill_(torch.inf)
        margin = bisectors.amin(-1) / (own * span.limit)
        self._weights = (weight * margin.clamp(max=1) * (margin > MIN_MARGIN) / len(span)).float()
        # The logistic curve of 1.7 z stands in for the normal one of z.
        self._steepness = (-1.7 / (noise * own * margin.clamp(MIN_MARGIN, 1))).float()[..., None]

    def _mixed(self, blank: Tensor, stored: Tensor) -> Tensor:
        """An affine map at the cues [kinds, M, k], from its values at zero and at the patterns."""
        rise = stored - blank
        mixed = blank.addcmul(self._own, rise)
        return mixed.addcmul(self._other, rise[self._others]) if self._blends else mixed

    def __call__(self, weight: Tensor, bias: Tensor, drive: Tensor, gram: Tensor) -> Tensor:
        """The weighted log(1 + expected number of broken comparisons), given the keys' drive."""
        count, n = drive.shape
        own = torch.arange(count, device=drive.device)
        right = (drive.diagonal(1) > drive.diagonal()).long()
        centre, partner = own + right, own + 1 - right
        rival = (2 * centre - partner).clamp(0, n - 1)  # A missing rival falls on the centre.
        cued = self._mixed(torch.addmv(bias, weight, self._origin), drive)
        square = gram.diagonal()
        least = 1e-6 * square.mean().detach()

        def chances(lead: Tensor, square_length: Tensor) -> Tensor:
            z = lead * self._steepness * square_length.clamp(min=least).rsqrt()
            return z.clamp(min=-30).sigmoid()

        # The partner must lead the rival, and the centre must lead all the other neurons.
        roles = torch.stack([centre, partner, rival], 1)
        top, second, third = cued.gather(-1, roles.expand(len(cued), -1, -1)).split(1, -1)
        pair = square[partner] + square[rival] - 2 * gram[partner, rival]
        apart = (square[centre, None] + square).add(gram.index_select(0, centre), alpha=-2)
        others = chances(top - cued, apart) * torch.ones_like(drive).scatter_(1, roles, 0)
        broken = others.sum(-1) + chances(second - third, pair[:, None])[..., 0] * (rival != centre)
        return (broken.log1p() * self._weights).sum()


class PolytopeObjective(Objective):
    """Places pattern m in the polytope of neuron m, starting from a ridge fit."""

    sharpness = 8.0, 200.0
    #: Ever larger drives gain next to nothing, and are harder for the controller to reach.
    SCALE_PENALTY = 0.004
    #: The σ of the noise in `ConfusionLoss`, in median limits.
    NOISE = 0.2

    def __init__(self, chain: Chain, span: Span) -> None:
        super().__init__(chain, span)
        # The fit is to a drive of +1 on neuron m, -0.3 on m + 1 and -1 elsewhere.
        own = torch.eye(len(span), len(span) + 1, dtype=torch.float64, device=self.own.device)
        wanted = 2 * own + 0.7 * own.roll(1, 1) - 1
        weight, bias = span.ridge(wanted, RIDGE), wanted.mean(0)
        size = weight.norm(dim=1).mean()
        self.weight, self.bias, self.log_scale = (
            part.float().requires_grad_() for part in (weight / size, bias / size, (3 * size).log())
        )
        self.groups = [
            {"params": [self.weight], "lr": LEARNING_RATE / len(span) ** 0.5},
            {"params": [self.bias, self.log_scale], "lr": LEARNING_RATE},
        ]
        noise = torch.full_like(span.limit, self.NOISE)
        self.confusion_loss = ConfusionLoss(
            span, [CueMixture(1.2, own=1), CueMixture(0.02, own=0.35)], noise
        )

    def map(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        c, weak = self.chain.c, self.weak.to(dtype)
        scale = c * self.log_scale.to(dtype).exp()
        weight, bias = scale * self.weight.to(dtype), scale * self.bias.to(dtype)
        return weight - weak @ (weak.T @ weight), bias - weak @ ((bias - c) @ weak)

    def measure(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        drive, normals = torch.addmm(bias, self.points, weight.T), polytopes.Normals.of(weight, 2)
        faces = polytopes.face_distances(self.chain, drive, normals, self.own, self.own)
        confusions = self.confusion_loss(weight, bias, drive, weight @ weight.T)
        return faces, confusions + self.SCALE_PENALTY * self.log_scale


class ConeObjective(Objective):
    """Places each pattern in its cone."""

    momentum = 0.75
    #: A cone widens with the drive's scale until its offset μ no longer matters. Over the median
    #: limit, and over twice the smallest, the drive starts with a slope of at least this many μ.
    GAIN = 25.0
    #: The σ of the noise in `ConfusionLoss`, in each pattern's own limit.
    NOISE = 0.32
    #: The budget for blends, in drives per step. Long chains get them right without training.
    BLEND_ENTRIES = 700

    def __init__(self, chain: Chain, span: Span, init: Initialisation, floor: float) -> None:
        super().__init__(chain, span, floor)
        self.sharpness, self.warm_up = (
            ((50.0, 100.0), 0.2) if init.fine_tune else ((25.0, 120.0), 0.0)
        )
        self.gain = init.gain * (self.GAIN * chain.mu * max(1, 0.5 / init.margin.min().item()))
        self.anchors, self.height_unit = span.points[init.anchor], self.gain * init.margin
        self.weight, self.height = (
            part.float().requires_grad_() for part in (init.weight, init.height / init.margin)
        )
        rate = LEARNING_RATE * (0.8 if init.fine_tune else 1.6)
        self.groups = [
            {"params": [self.weight], "lr": rate / span.points.shape[1] ** 0.5},
            {"params": [self.height], "lr": rate / 2},
        ]
        self.shifts = self._shifts(self.gain), self._shifts(self.height_unit)
        self.confusion_loss = ConfusionLoss(span, self._cues(len(span)), self.NOISE * span.limit)

    def _cues(self, count: int) -> list[CueMixture]:
        """Faint cues, and blends with some other patterns, the nearest in the chain first."""
        shifts = sorted(range(1, count), key=lambda shift: min(shift, count - shift))
        blends = shifts[: self.BLEND_ENTRIES // count**2]
        faint = [CueMixture(0.4, own=0.15), CueMixture(0.4, own=0.5)]
        return faint + [CueMixture(1 / len(shifts), 0.6, 0.48, shift) for shift in blends]

    def _shifts(self, unit: Tensor) -> Tensor:
        """The shortest vectors [k, n], in each neuron's `unit`, that hold one of each weak mode.

        Subtracting these in place of the modes themselves spares the neurons with a small unit.
        """
        shifts = (unit / unit.max()).square() * self.weak.T
        return torch.linalg.solve_ex(shifts @ self.weak, shifts).result

    def map(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        weight, weak = self.gain.to(dtype)[:, None] * self.weight.to(dtype), self.weak.to(dtype)
        if weak.numel():
            weight = weight - self.shifts[0].to(dtype).T @ (weak.T @ weight)
        height = self.height_unit.to(dtype) * self.height.to(dtype)
        bias = height - torch.linalg.vecdot(weight, self.anchors.to(dtype))
        if weak.numel():
            bias = bias - (bias - self.chain.c) @ weak @ self.shifts[1].to(dtype)
        return weight, bias

    def measure(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        drive, gram = torch.addmm(bias, self.points, weight.T), weight @ weight.T
        distances = cone.wedge_distances(self.chain, drive, gram, self.own)
        return distances, self.confusion_loss(weight, bias, drive, gram)
