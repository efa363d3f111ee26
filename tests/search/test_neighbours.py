import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import distances, filled, limits, noisy, seeds
from torch_tln.search.neighbours import Neighbours


def nearest(keys, **options):
    return filled(keys, encoder="nearest", **options)


@pytest.mark.parametrize("sigma", [0.0, 0.3, 1.0, 30.0])
@pytest.mark.parametrize("scale", [1, 1e-6, 1e-25, 1e6])
def test_the_screened_search_is_exact(images, sigma, scale):
    keys, cues = images * scale, noisy(images[:600], sigma) * scale
    memory = nearest(keys)
    expected = torch.cdist(cues.double() / scale, keys.double() / scale).argmin(1)
    assert torch.equal(memory.recall(cues).index, expected)
    assert scale < 1e-20 or memory.encoder.search.screen is not None


def test_the_screen_bounds_every_score_and_rules_most_out(images):
    search, cues = Neighbours(images), noisy(images, 0.1)
    search.nearest(cues)
    q, p = cues - search.centre, (images - search.centre).double()
    bounds, _ = search.screen.bounds(q, q.norm(dim=1), None)
    scores = q.double() @ p.T - p.square().sum(1) / 2
    assert (bounds >= scores[:, search.screen.groups].amax(2).T).all()
    assert (bounds < scores.amax(1)).float().mean() > 0.8


def test_cues_halfway_between_two_digits_are_decided_exactly(images):
    rival = distances(images, images).fill_diagonal_(torch.inf).argmin(1)
    cues = (images + images[rival]) / 2 + 1e-6 * torch.randn(1000, 784)
    assert torch.equal(nearest(images).recall(cues).index, distances(cues, images).argmin(1))


@pytest.mark.parametrize("count", [40, 1200])
def test_near_duplicates_far_from_the_origin(count):
    keys = 1e3 * torch.randn(4, 200).repeat(count // 4, 1) + 1e-3 * torch.randn(count, 200)
    memory, cues = nearest(keys), noisy(keys, 1e-3)
    expected = distances(cues, keys).argmin(1)
    assert not torch.equal(torch.cdist(cues, keys).argmin(1), expected)
    assert torch.equal(memory.recall(cues).index, expected)
    torch.testing.assert_close(memory.certify().radius.double(), limits(keys), rtol=1e-6, atol=0)


@given(
    st.integers(1, 30),
    st.integers(1, 5),
    st.sampled_from([0, 1e4]),
    st.sampled_from([1, 1e12, 1e30]),
    seeds,
)
def test_it_agrees_with_rational_arithmetic_and_ties_go_to_the_oldest(
    count, size, shift, reach, seed
):
    torch.manual_seed(seed)
    memory = nearest(torch.randint(-2, 3, (count, size)).float() + shift)
    cues = (
        torch.randint(-4, 5, (8, size)) / 2 if reach == 1 else reach * torch.randn(8, size)
    ) + shift
    keys = [[Fraction(entry) for entry in key] for key in memory.keys.tolist()]
    for cue, found in zip(cues.tolist(), memory.recall(cues).index.tolist(), strict=True):
        squares = [
            sum((Fraction(a) - b) ** 2 for a, b in zip(cue, key, strict=True)) for key in keys
        ]
        assert found == squares.index(min(squares))


def test_a_change_of_the_patterns_is_seen_by_the_next_search(images):
    memory = nearest(images[:900])
    memory(images)
    memory.store(images[900:])
    memory.forget(range(10))
    assert torch.equal(memory.recall(images[10:]).index, memory.ids)


@pytest.mark.parametrize(("norm", "dual"), [(2, 2), (1, math.inf), (math.inf, 1)])
def test_radii_are_the_distance_to_the_nearest_wall(images, norm, dual):
    keys, cues = images[:50].double(), noisy(images[:20], 0.5)
    proof = nearest(images[:50]).certify(cues, norm=norm)
    square = distances(cues, keys).square()
    walls = (square - square.amin(1, True)) / (2 * torch.cdist(keys[square.argmin(1)], keys, dual))
    expected = walls.scatter(1, square.argmin(1, True), torch.inf).amin(1)
    assert (proof.radius <= expected).all()
    torch.testing.assert_close(proof.radius.double(), expected, rtol=1e-6, atol=0)


def test_the_radius_of_a_stored_pattern_is_its_limit(images):
    radius = nearest(images).certify().radius.double()
    torch.testing.assert_close(radius, limits(images), rtol=1e-6, atol=0)


def test_no_array_of_all_cues_by_all_patterns_is_built():
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    keys = torch.randn(12_000, 8)
    with Watch():
        memory = nearest(keys)
        assert torch.equal(memory(keys), keys)
        memory.certify()
        memory(keys[:3000], mask=torch.arange(8) > 0)
        memory(keys[:3000].clone().requires_grad_())
    assert max(sizes) <= 3000 * 12_000 / 10


def test_a_close_call_that_overflows_float64_is_refused():
    memory = nearest(torch.eye(3), dtype=torch.float64)
    assert memory.recall([0, 1e200, 0]).index == 1
    with pytest.raises(ValueError, match="Rescale"):
        memory([1e200, 1e200, 0])
