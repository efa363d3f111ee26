"""Train the affine drive y = A p + b for the largest radii that Theorem 4 certifies."""

import torch
from torch import Tensor

from torch_tln._numerics import precise
from torch_tln.dynamics import Chain, polytopes

#: A step costs O(M³).
MAX_PATTERNS = 2000
STEPS = 1000
#: After `store` or `forget` on a consolidated memory.
REFIT_STEPS = 200

RATE = 0.1
RIDGE = 0.3
#: How sharp the soft minimum over faces is, at the first step and at the last.
FACE_SHARPNESS = (8.0, 200.0)
#: The same over patterns. A plain mean would sacrifice single patterns.
PATTERN_SHARPNESS = 10.0
#: Ever larger drives gain next to nothing, and are harder for the controller to reach.
SCALE_PENALTY = 0.004
#: Radii alone ignore how many faces are near, so Gaussian noise of this σ, in median limits, also
#: counts, with this weight.
NOISE, NOISE_WEIGHT = 0.2, 1.2


def limits(keys: Tensor, index: Tensor) -> Tensor:
    """Half the distance from keys[index] to the nearest other key, in float64."""
    centred = precise(keys) - precise(keys[:1])
    index = index.to(centred.device)
    distances = torch.cdist(centred[index], centred)
    return distances.scatter_(1, index[:, None], torch.inf).amin(1) / 2


def split_modes(chain: Chain, n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """The modes [n, k] on which W is nearly singular, and its inverse [n, n] on the others.

    A drive along such a mode needs a huge state, or has none, so training leaves them out.
    """
    values, modes = torch.linalg.eigh(chain.couple(torch.diag(like.new_ones(n))))
    weak = values.abs() < (1 + chain.delta) / 100
    return modes[:, weak], modes[:, ~weak] / values[~weak] @ modes[:, ~weak].T


def train(chain: Chain, keys: Tensor, steps: int, progress: bool) -> tuple[Tensor, Tensor]:
    """A [n, d] and b [n] in float64, for M ≥ 2 independent keys. Uses no randomness.

    Pattern m is placed in the polytope of neuron m. Training runs in coordinates of the span of
    the centred keys, scaled so that the median limit is one.
    """
    from tqdm.auto import tqdm

    if len(keys) > MAX_PATTERNS:
        raise ValueError(
            f"Consolidation is limited to {MAX_PATTERNS} patterns, not {len(keys)}. "
            'Use encoder="nearest", whose radii are at their limit without training.'
        )
    p = precise(keys)
    limit = limits(keys, torch.arange(len(p), device=p.device))
    mean, length = p.mean(0), limit.median()
    u, s, vh = torch.linalg.svd((p - mean) / length, full_matrices=False)
    u, s, vh = u[:, :-1], s[:-1], vh[:-1]  # Centring takes one dimension away.
    points, limit = (u * s).float(), (limit / length).float()

    weight, bias = _ridge_start(u, s)
    weak, _ = split_modes(chain, len(p) + 1, p)
    size = weight.norm(dim=1).mean()
    with torch.enable_grad():
        weight, bias, log_scale = (
            part.float().requires_grad_() for part in (weight / size, bias / size, (3 * size).log())
        )

        def drive(dtype: torch.dtype) -> tuple[Tensor, Tensor]:
            scale, modes = chain.c * log_scale.to(dtype).exp(), weak.to(dtype)
            a, b = scale * weight.to(dtype), scale * bias.to(dtype)
            return a - modes @ (modes.T @ a), b - modes @ ((b - chain.c) @ modes)

        groups = [{"params": [weight], "lr": RATE / len(p) ** 0.5}, {"params": [bias, log_scale]}]
        optimiser = torch.optim.Adam(groups, lr=RATE, betas=(0.9, 0.99))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        first, last = FACE_SHARPNESS
        for step in tqdm(range(steps), "consolidate", disable=not progress, delay=0.5):
            a, b = drive(torch.float32)
            y = torch.addmm(b, points, a.T)
            faces = _face_distances(chain, a, y)
            share = _soft_min(faces / limit[:, None], first * (last / first) ** (step / steps))
            loss = SCALE_PENALTY * log_scale - _soft_min(share, PATTERN_SHARPNESS)
            loss = loss + NOISE_WEIGHT * _confusions(a, y, faces[:, -1])
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()

    a, b = (part.detach() for part in drive(torch.float64))
    a = a @ vh / length
    return a, b - a @ mean


def _ridge_start(u: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """Fit a drive of +1 on neuron m, -0.3 on m + 1 and -1 elsewhere to the points u s."""
    own = torch.eye(len(u), len(u) + 1, dtype=u.dtype, device=u.device)
    wanted = 2 * own + 0.7 * own.roll(1, 1) - 1
    return (wanted - wanted.mean(0)).T @ (u * (s / (s * s + RIDGE))), wanted.mean(0)


def _face_distances(chain: Chain, weight: Tensor, drive: Tensor) -> Tensor:
    """Each pattern's distance to each of its faces, with the plane last: [M, n + 1]."""
    own, normals = torch.arange(len(drive), device=drive.device), polytopes.Normals.of(weight, 2)
    return polytopes.face_distances(chain, drive, normals, own, own).clamp(-1e6, 1e6)


def _confusions(weight: Tensor, drive: Tensor, plane: Tensor) -> Tensor:
    """About how often noise lifts another neuron above a pattern's own, or crosses its plane."""
    gram = weight @ weight.T
    square = gram.diagonal()
    apart = (square[:-1, None] + square - 2 * gram[:-1]).maximum(1e-6 * square.mean().detach())
    lead = (drive.diagonal()[:, None] - drive) * apart.rsqrt()
    # A pattern's own neuron adds a constant. The logistic curve stands in for the normal one.
    chances = (-1.7 / NOISE * torch.cat([lead, plane[:, None]], 1)).clamp(min=-30).sigmoid()
    return (chances.sum(1) + 0.5).log().mean()


def _soft_min(values: Tensor, sharpness: float) -> Tensor:
    """Over the last dimension. The exponent is bounded because denormals slow a CPU tenfold."""
    least = values.detach().amin(-1, keepdim=True)
    total = (sharpness * (least - values)).clamp(min=-30).exp().sum(-1)
    return least[..., 0] - total.log() / sharpness
