"""Theorem 1's radius as a differentiable layer."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import round_down, to_compute_dtype
from torch_tln._utils.tracing import uncompiled
from torch_tln._utils.validation import one_of, require_finite
from torch_tln.certify.sdp import DOMAINS, Basins, Sector, Unproved, noise_radius, verify
from torch_tln.dynamics import CSTLN
from torch_tln.nn.margin import check_arguments
from torch_tln.search.soft import straight_through

#: Clarabel cannot serve, because diffcp 1.1 permutes its semidefinite duals, and so the gradient.
SOLVER = {"solve_method": "SCS", "eps": 1e-7, "max_iters": 50_000}
#: A first-order solver converges only if the unknowns are bounded tightly.
VARIABLE_BOUND = 100.0


class SDPRadius(nn.Module):
    """The SDP radius around an attractor through cvxpylayers, differentiable in the weight.

    The value comes from the solver's P after the float64 recheck, and is zero with a warning if
    that fails. The size of the domain is chosen once per attractor and not for each weight, so
    `memory.certify` may prove a little more. The solver runs on the CPU.

    Args:
        network: The network whose attractors are meant, of at most 16 neurons.
        domain: The shape of the region on which the proof holds, `"slab"` or `"ellipsoid"`.

    Raises:
        ValueError: If the domain is unknown, or the network is too large.

    Example:
        >>> import torch
        >>> from torch_tln import CSTLN
        >>> from torch_tln.nn import SDPRadius
        >>> network, keys = CSTLN(4), torch.eye(3, 5, requires_grad=True)
        >>> radius = SDPRadius(network)(torch.linalg.pinv(keys) @ network.attractors(), 1)
        >>> bool(radius > 0), radius.requires_grad
        (True, True)
    """

    def __init__(self, network: CSTLN, *, domain: str = "slab") -> None:
        super().__init__()
        one_of("domain", domain, DOMAINS)
        self.network, self.domain = network, domain
        self._program: _Program | None = _Program(network, domain)

    @uncompiled
    def forward(self, encoder_weight: Tensor, attractor: Tensor | int) -> Tensor:
        """Compute the radius around each attractor, for a cue whose target is that attractor.

        Args:
            encoder_weight: The paper's W_E, [..., d, n], with one column for each neuron.
            attractor: Indices [...] from 0 to n - 2, which broadcast against the weight's batch.

        Returns:
            The radii [...], in float32 or float64.

        Raises:
            ValueError: If the weight does not fit the network, or an index is out of range.
                Also if the weight is zero or not finite.
        """
        weight, index = check_arguments(self.network, encoder_weight, attractor)
        require_finite("The entries of encoder_weight", weight)
        if not weight.flatten(-2).any(-1).all():
            raise ValueError("encoder_weight is zero, so no noise reaches the network.")
        if index.numel() == 0:
            return weight.new_zeros(index.shape)
        n = self.network.n
        if self._program is None or self._program.key != (n, self.network.chain):
            self._program = _Program(self.network, self.domain)
        host = weight.cpu().double()
        gram = (host.mT @ host).expand(*index.shape, n, n).reshape(-1, n, n)
        proved, smooth = self._program(gram, index.flatten().tolist())
        radius = straight_through(round_down(proved, weight), to_compute_dtype(smooth, weight))
        return radius.reshape(index.shape)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_program": None}


class _Program:
    """The compiled program of one chain, and the domain chosen for each of its attractors."""

    def __init__(self, network: CSTLN, domain: str) -> None:
        from cvxpylayers.torch import CvxpyLayer

        self.key, self.basins = (network.n, network.chain), Basins(network, domain, VARIABLE_BOUND)
        program = self.basins.program
        outputs = [*program.variables, *program.holds_noise.dual_variables]
        self.layer = CvxpyLayer(program.problem, program.parameters, outputs)
        self.posed: dict[int, tuple[Sector, np.ndarray, float]] = {}

    def __call__(self, gram: Tensor, attractors: list[int]) -> tuple[Tensor, Tensor]:
        """The verified radii [B], and a function of `gram` [B, n, n] with their gradient.

        Only the optimal value is needed, so the envelope theorem gives the gradient from the dual
        Z of r² G ⪯ Q: d log r = -⟨Z, dG⟩ / (2 ⟨Z, G⟩). Differentiating the solution itself is
        less reliable, as Q is not unique.
        """
        sectors, bounds, units = zip(*map(self._pose, attractors), strict=True)
        data = [*zip(*(sector[:3] for sector in sectors), strict=True), bounds]
        fixed = gram.detach()
        trace = fixed.diagonal(0, 1, 2).sum(1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "__array__ implementation")  # inside cvxpylayers
            square, q, m, dual = self.layer(
                *(torch.from_numpy(np.stack(column)) for column in data),
                fixed / trace[:, None, None],
                solver_args=SOLVER,
            )
        solved = (part.numpy() for part in (q, m, fixed))
        proved = gram.new_tensor(list(map(self._proved, sectors, units, *solved)))
        # The recheck may prove a little more, by an amount that jumps about with the solver's Q.
        optimum = gram.new_tensor(units) * (square.reshape(-1).clamp(min=0) / trace).sqrt()
        proved = proved.minimum((1 - 1e-4) * optimum)
        inner_product = (torch.where(proved[:, None, None] > 0, dual, fixed) * gram).sum((1, 2))
        return proved, -proved / 2 * inner_product.log()

    def _proved(self, sector: Sector, unit: float, q: Any, m: Any, gram: np.ndarray) -> float:
        try:
            return noise_radius(verify(self.basins.weight, sector, q, m) / unit**2, gram)
        except Unproved as flaw:
            warnings.warn(f"SDPRadius certifies nothing for one sample: {flaw}.", stacklevel=2)
            return 0.0

    def _pose(self, attractor: int) -> tuple[Sector, np.ndarray, float]:
        """Choose a domain half way to the best for isotropic noise. SCS is slow at the best."""
        if attractor not in self.posed:
            centre, rest = self.basins.resting(self.basins.attractor(attractor))
            _, size = self.basins.search(centre, np.eye(len(rest)))
            self.posed[attractor] = self.basins.pose(rest, (1 + size) / 2)
        return self.posed[attractor]
