"""The two sets that a map can be trained for: the paper's polytopes, and the cones."""

import torch
from torch import Tensor

from torch_tln.codec.confusions import Confusions, Cues
from torch_tln.codec.consolidation import Goal
from torch_tln.codec.span import Span
from torch_tln.codec.starts import RIDGE, Start
from torch_tln.dynamics import Chain, cone, polytopes

#: Adam's rate. That of a weight is less, so that a whole row moves by this share of its length.
RATE = 0.1


class PolytopeGoal(Goal):
    """Places pattern m in the polytope of neuron m, starting from a ridge fit."""

    sharpness = 8.0, 200.0
    #: Ever larger drives gain next to nothing, and are harder for the controller to reach.
    SCALE_PENALTY = 0.004
    #: The σ of the noise in `Confusions`, in median limits.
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
            {"params": [self.weight], "lr": RATE / len(span) ** 0.5},
            {"params": [self.bias, self.log_scale], "lr": RATE},
        ]
        noise = torch.full_like(span.limit, self.NOISE)
        self.confusions = Confusions(span, [Cues(1.2, own=1), Cues(0.02, own=0.35)], noise)

    def map(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        c, weak = self.chain.c, self.weak.to(dtype)
        scale = c * self.log_scale.to(dtype).exp()
        weight, bias = scale * self.weight.to(dtype), scale * self.bias.to(dtype)
        return weight - weak @ (weak.T @ weight), bias - weak @ ((bias - c) @ weak)

    def measure(self, weight: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        drive, normals = torch.addmm(bias, self.points, weight.T), polytopes.Normals.of(weight, 2)
        faces = polytopes.face_distances(self.chain, drive, normals, self.own, self.own)
        confusions = self.confusions(weight, bias, drive, weight @ weight.T)
        return faces, confusions + self.SCALE_PENALTY * self.log_scale


class ConeGoal(Goal):
    """Places each pattern in its cone."""

    momentum = 0.75
    #: A cone widens with the drive's scale until its offset μ no longer matters. Over the median
    #: limit, and over twice the smallest, the drive starts with a slope of at least this many μ.
    GAIN = 25.0
    #: The σ of the noise in `Confusions`, in each pattern's own limit.
    NOISE = 0.32
    #: The budget for blends, in drives per step. Long chains get them right without training.
    BLEND_ENTRIES = 700

    def __init__(self, chain: Chain, span: Span, start: Start, floor: float) -> None:
        super().__init__(chain, span, floor)
        self.sharpness, self.warm_up = ((50.0, 100.0), 0.2) if start.near else ((25.0, 120.0), 0.0)
        self.gain = start.gain * (self.GAIN * chain.mu * max(1, 0.5 / start.reach.min().item()))
        self.anchors, self.height_unit = span.points[start.anchor], self.gain * start.reach
        self.weight, self.height = (
            part.float().requires_grad_() for part in (start.weight, start.height / start.reach)
        )
        rate = RATE * (0.8 if start.near else 1.6)
        self.groups = [
            {"params": [self.weight], "lr": rate / span.points.shape[1] ** 0.5},
            {"params": [self.height], "lr": rate / 2},
        ]
        self.shifts = self._shifts(self.gain), self._shifts(self.height_unit)
        self.confusions = Confusions(span, self._cues(len(span)), self.NOISE * span.limit)

    def _cues(self, count: int) -> list[Cues]:
        """Faint cues, and blends with some other patterns, the nearest in the chain first."""
        shifts = sorted(range(1, count), key=lambda shift: min(shift, count - shift))
        blends = shifts[: self.BLEND_ENTRIES // count**2]
        faint = [Cues(0.4, own=0.15), Cues(0.4, own=0.5)]
        return faint + [Cues(1 / len(shifts), 0.6, 0.48, shift) for shift in blends]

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
        return distances, self.confusions(weight, bias, drive, gram)
