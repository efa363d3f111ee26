"""The trigger, which turns a mismatch into one pulse of the gate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import cosine
from torch_tln._utils.validation import one_of, positive


@dataclass(eq=False, kw_only=True)
class Trigger(nn.Module):
    """Mismatch γ, latch q, timer T and gate G. Start `(q, T, G)` at zero for each presentation.

    Args:
        similarity: `"cosine"`, or `"euclidean"` for 1 - |a - b| / (|a| + |b|).
        threshold: s_th; a similarity below it is a mismatch.
        steepness: m, how sharply the mismatch sets in.
        tau_latch, tau_rise, tau_decay: τ_q, τ_r and τ_d.
        duration: H, the timer's reading at which the gate starts to close.
        sharpness: β, how sharply it does.
        hold: Once q passes this, the mismatch counts as on. None gives the paper's equations, in
            which a mismatch that is mended early leaves the gate ajar for a very long time.
    """

    similarity: str = "cosine"
    threshold: float = 0.9
    steepness: float = 200.0
    tau_latch: float = 10.0
    tau_rise: float = 2.0
    tau_decay: float = 2.0
    duration: float = 20.0
    sharpness: float = 5.0
    hold: float | None = 0.002

    def __post_init__(self) -> None:
        super().__init__()
        one_of("similarity", self.similarity, ("cosine", "euclidean"))
        for name in ("steepness", "tau_latch", "tau_rise", "tau_decay", "duration", "sharpness"):
            positive(name, getattr(self, name))
        for name in ("threshold",) if self.hold is None else ("threshold", "hold"):
            if positive(name, getattr(self, name)) >= 1:
                raise ValueError(f"{name} must be below 1, not {getattr(self, name)}.")
        if self.duration * self.sharpness < 5 or self.duration < self.tau_rise:
            raise ValueError(
                f"The pulse is too short: with duration={self.duration} the gate closes before it "
                "has opened. Raise duration to at least tau_rise and 5 / sharpness."
            )
        if self.tau_latch < self.tau_rise:
            raise ValueError(
                "The pulse is too weak: the gate peaks at 1 - exp(-tau_latch / tau_rise). "
                "Make tau_latch several times tau_rise."
            )

    @property
    def span(self) -> float:
        """A time by which a pulse that began at zero has fallen to about 1/400."""
        closed = self.duration + self.tau_latch + 6 * self.tau_decay
        return max(closed, self.tau_latch * math.log(400 * self.tau_decay / self.tau_rise))

    def compare(self, pattern: Tensor, output: Tensor) -> Tensor:
        """The similarity s [...] of vectors [..., d]: 1 if they are equal."""
        if self.similarity == "cosine":
            return cosine(pattern, output)
        size = pattern.abs().maximum(output.abs()).amax(-1, keepdim=True)
        a, b = (vector / torch.where(size > 0, size, 1) for vector in (pattern, output))
        return 1 - (a - b).norm(dim=-1) / (a.norm(dim=-1) + b.norm(dim=-1)).clamp(min=1)

    def forward(self, t: Tensor | float, z: Tensor, similarity: Tensor | float = -1.0) -> Tensor:
        """d(q, T, G)/dt for z [..., 3]; by default under a complete mismatch.

        γ = σ(m (s_th - s)),  q̇ = γ (1 - q) / τ_q,  Ṫ = q,  w = σ(β (T - H)),
        Ġ = (1 - G) γ (1 - q) / τ_r - G w / τ_d.
        """
        latch, timer, gate = z.unbind(-1)
        shortfall = torch.zeros_like(latch) + (self.threshold - similarity)
        mismatch = (self.steepness * shortfall).sigmoid()
        if self.hold is not None:
            mismatch = mismatch.maximum((latch / self.hold - 1).clamp(0, 1))
        onset = mismatch * (1 - latch)
        closing = (self.sharpness * (timer - self.duration)).sigmoid()
        pulse = (1 - gate) * onset / self.tau_rise - gate * closing / self.tau_decay
        return torch.stack([onset / self.tau_latch, latch, pulse], -1)

    def holds(self, z: Tensor) -> Tensor:
        """Whether the latch keeps the mismatch fully on, whatever the similarity: [...]."""
        return z[..., 0] >= (math.inf if self.hold is None else 2 * self.hold)

    @staticmethod
    def gate(z: Tensor) -> Tensor:
        """G [...], clipped to [0, 1]."""
        return z[..., 2].clamp(0, 1)
