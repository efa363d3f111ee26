"""The trigger, which turns a mismatch into one pulse of the gate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import cosine
from torch_tln._utils.validation import one_of, positive


@dataclass(eq=False, kw_only=True)
class Trigger(nn.Module):
    """Turns a mismatch between the input and the decoded state into one pulse of a gate.

    The mismatch γ sets a latch q, which runs a timer T, which closes the gate G again. The module
    is the vector field of `(q, T, G)`. Start those at zero for each presentation.

    Args:
        similarity: `"cosine"`, or `"euclidean"` for 1 - |a - b| / (|a| + |b|).
        threshold: s_th; a similarity below it is a mismatch.
        steepness: m, how sharply the mismatch sets in.
        tau_latch: τ_q, the latch's time constant.
        tau_rise: τ_r, the time constant with which the gate opens.
        tau_decay: τ_d, the time constant with which it closes.
        duration: H, the timer's reading at which the gate starts to close.
        sharpness: β, how sharply it does.
        hold: Once q passes this, the mismatch counts as on. None gives the paper's equations, in
            which a mismatch that ends early leaves the gate half open for a very long time.

    Raises:
        ValueError: If a parameter is outside its range, or the pulse would be too short or weak.

    Example:
        >>> import torch
        >>> from torchdiffeq import odeint
        >>> from torch_tln.control import Trigger
        >>> gate = odeint(Trigger(), torch.zeros(3), torch.tensor([0.0, 20.0, 60.0]))[:, 2]
        >>> (gate > 0.5).tolist()
        [False, True, False]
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
        """Measure the similarity s that the trigger responds to.

        Args:
            pattern: The presented patterns [..., d].
            output: The decoded states [..., d].

        Returns:
            The similarities [...], which are 1 for equal vectors that are not zero.
        """
        if self.similarity == "cosine":
            return cosine(pattern, output)
        size = pattern.abs().maximum(output.abs()).amax(-1, keepdim=True)
        a, b = (vector / torch.where(size > 0, size, 1) for vector in (pattern, output))
        return 1 - (a - b).norm(dim=-1) / (a.norm(dim=-1) + b.norm(dim=-1)).clamp(min=1)

    def forward(self, t: Tensor | float, z: Tensor, similarity: Tensor | float = -1.0) -> Tensor:
        """Evaluate the vector field.

        γ = σ(m (s_th - s)),  q̇ = γ (1 - q) / τ_q,  Ṫ = q,  w = σ(β (T - H)),
        Ġ = (1 - G) γ (1 - q) / τ_r - G w / τ_d.

        Args:
            t: The time, which is ignored.
            z: The states `(q, T, G)`, [..., 3].
            similarity: s, as a number or [...]. The default is a complete mismatch.

        Returns:
            dz/dt, [..., 3].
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


def is_latched(trigger: Trigger, z: Tensor) -> Tensor:
    """Whether the latch keeps the mismatch fully on, whatever the similarity, for z [..., 3]."""
    return z[..., 0] >= (math.inf if trigger.hold is None else 2 * trigger.hold)
