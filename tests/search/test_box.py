import math
from fractions import Fraction

import cvxpy as cp
import pytest
import torch

from torch_tln.search.box import distance_in_box

NORMS = [1, 2, math.inf]


def exact(gap, normal, low, high, norm):
    """The least norm in rational arithmetic, squared for l2, by building the noise itself."""
    gap, entries = Fraction(gap), []
    for weight, down, up in zip(normal, low, high, strict=True):
        room = up if weight > 0 else -down
        if weight and room:
            entries.append((abs(Fraction(weight)), room if math.isinf(room) else Fraction(room)))
    if gap == 0:
        return 0
    if norm == 1:
        used = 0
        for weight, room in sorted(entries, reverse=True):
            if gap / weight <= room:
                return used + gap / weight
            gap, used = gap - weight * room, used + room
        return math.inf
    moving = [(weight, room, weight if norm == 2 else 1) for weight, room in entries]
    moving.sort(key=lambda entry: entry[1] if entry[1] == math.inf else entry[1] / entry[2])
    used = 0
    for first, (weight, room, speed) in enumerate(moving):
        time = gap / sum(w * s for w, _, s in moving[first:])
        if time * speed <= room:
            return used + sum((time * s) ** 2 for *_, s in moving[first:]) if norm == 2 else time
        gap, used = gap - weight * room, used + room**2
    return math.inf


def power(distance, norm):
    return distance if math.isinf(distance) else Fraction(distance) ** (2 if norm == 2 else 1)


def problems(count, size, decades, dtype=torch.float64, seed=0):
    """Entries of many magnitudes, some stuck or free, and gaps up to and beyond the far corner."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(*shape, generator=generator, dtype=torch.float64)

    def magnitudes():
        return 10 ** (decades * (uniform(count, size) + uniform(count, 1) - 1))

    normal = magnitudes() * (uniform(count, size) - 0.5).sign() * (uniform(count, size) > 0.1)
    low, high = (sign * magnitudes() * (uniform(count, size) > 0.2) for sign in (-1, 1))
    normal, low, high = (tensor.to(dtype) for tensor in (normal, low, high))
    corner = (normal * torch.where(normal > 0, high, low)).sum(1)
    eps = torch.finfo(dtype).eps
    shares = torch.tensor([1e-9, 0.1, 0.5, 0.9, 0.999, 1 - eps, 1, 1 + eps, 1.5], dtype=dtype)
    gap = corner * shares[torch.arange(count) % len(shares)]
    gap = gap.where(gap.isfinite() & (uniform(count) > 0.2), magnitudes()[:, 0].to(dtype))
    return gap, normal, low, high.masked_fill(uniform(count, size) < 0.2 / size, math.inf)


def rows(*tensors):
    return zip(*(tensor.tolist() for tensor in tensors), strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("size", [1, 3, 20])
@pytest.mark.parametrize(
    ("dtype", "decades", "loss"),
    [(torch.float64, 1, 1e-12), (torch.float64, 50, 1e-12), (torch.float32, 3, 1e-4)],
)
def test_the_distance_is_sound_and_nearly_exact(norm, size, dtype, decades, loss):
    problem = problems(90, size, decades, dtype)
    for found, gap, *box in rows(distance_in_box(*problem, norm), *problem):
        assert power(found, norm) <= exact(gap, *box, norm)
        assert power(found * (1 + loss), norm) >= exact(gap * (1 - loss), *box, norm)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize(("dtype", "decades"), [(torch.float64, 308), (torch.float32, 38)])
def test_the_distance_is_sound_where_products_underflow_or_overflow(norm, dtype, decades):
    limits = torch.finfo(dtype)
    ends = [0, limits.tiny * limits.eps, 3 * limits.tiny * limits.eps, limits.tiny, 0.3, limits.max]
    picks = torch.randint(6, (4, 400, 3), generator=torch.Generator().manual_seed(0))
    gap, normal, low, high = torch.tensor(ends, dtype=dtype)[picks]
    for problem in problems(400, 3, decades, dtype), (gap[:, 0], normal, -low, high):
        found = distance_in_box(*problem, norm)
        assert (found.isfinite() & (found > 0)).sum() > 40
        for distance, *one in rows(found, *problem):
            assert 0 <= power(distance, norm) <= exact(*one, norm)


@pytest.mark.parametrize("norm", NORMS)
def test_a_convex_solver_finds_the_same_distance(norm):
    torch.manual_seed(0)
    normal, cue = torch.randn(30).double(), torch.randn(30).double().clamp(0, 1)
    gaps = torch.tensor([0.1, 2, 6, 100]).double()
    noise, gap = cp.Variable(30), cp.Parameter()
    box = [noise >= -cue.numpy(), noise <= 1 - cue.numpy(), normal.numpy() @ noise >= gap]
    problem = cp.Problem(cp.Minimize(cp.norm(noise, norm)), box)
    for gap.value, found in rows(gaps, distance_in_box(gaps, normal, -cue, 1 - cue, norm)):
        assert found == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize("norm", NORMS)
def test_the_gradient_matches_finite_differences(norm):
    torch.manual_seed(0)
    inputs = [3 * torch.rand(4), torch.randn(4, 12), -torch.rand(12), torch.rand(4, 12)]
    inputs = [tensor.double().requires_grad_() for tensor in inputs]
    assert torch.autograd.gradcheck(lambda *all: distance_in_box(*all, norm), inputs)


@pytest.mark.parametrize("norm", NORMS)
def test_the_gradient_is_finite_for_stuck_free_and_unreachable_entries(norm):
    gap, normal, low, high = problems(90, 3, 1, torch.float32)
    inputs = [tensor.requires_grad_() for tensor in (gap.index_fill(0, torch.tensor(0), 0), normal)]
    found = distance_in_box(*inputs, low.requires_grad_(), high.requires_grad_(), norm)
    assert found.isinf().any()
    found.clamp(max=10).sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in (*inputs, low, high))


@pytest.mark.parametrize("norm", NORMS)
def test_nan_never_becomes_a_distance(norm):
    for spoiled in range(3):
        gap, normal, high = inputs = torch.tensor(1.0), torch.ones(3), torch.ones(3)
        inputs[spoiled].view(-1)[0] = math.nan
        assert distance_in_box(gap, normal, -torch.ones(3), high, norm).isnan()
