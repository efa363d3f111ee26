"""Cases where features meet, in which an answer or a radius is easily wrong."""

import math

import pytest
import torch

from tests.exact import Reference
from tests.support import filled


def nearest(keys, **options):
    return filled(torch.as_tensor(keys), encoder="nearest", **options)


@pytest.mark.parametrize("size", [17, 40])
def test_a_key_that_is_blank_on_the_observed_entries_gets_no_false_radius(size):
    eye, mask = torch.eye(size), torch.arange(size) < 16
    memory = nearest(torch.stack([eye[16], -eye[0]]), metric="cosine")
    proof = memory.certify(eye[0], mask=mask)
    assert (proof.index, proof.radius <= 0.530) == (0, True)
    assert memory.recall(eye[0] + 0.65 * eye[1], mask=mask).index == (0 if size == 17 else -1)


@pytest.mark.parametrize("observed", [80, 79, 40])
def test_a_huge_entry_does_not_hide_the_others_under_a_mask(observed):
    memory, mask = (
        nearest(torch.eye(80)[:2] * torch.tensor([[0], [1]])),
        torch.arange(80) < observed,
    )
    cue = torch.tensor([1e8, 0.75, *[0] * 78])
    assert memory.recall(cue, mask=mask).index == memory.recall(cue).index == 1
    assert memory.search(cue, 2, mask=mask).index.tolist() == [1, 0]


def test_exact_ties_under_a_mask_go_to_the_oldest_and_recall_nothing():
    bits, cue_bits, mask = *torch.randint(2, (2, 300, 200)), torch.arange(200) < 150
    memory = nearest(torch.where(bits > 0, 2.8215, -0.4242))
    cues = torch.where(cue_bits > 0, 2.8215, -0.4242)
    differences, rows = ((cue_bits[:, None] != bits) & mask).sum(2).sort(stable=True)
    tied = differences[:, 0] == differences[:, 1]
    assert 30 < tied.sum() < 270
    assert torch.equal(memory.search(cues, 5, mask=mask).index, rows[:, :5])
    assert torch.equal(memory.recall(cues, mask=mask).index, rows[:, 0].where(~tied, -1))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_cosine_ties_between_bit_patterns_go_to_the_oldest(dtype):
    keys, cues = torch.randint(2, (2, 60, 12)).index_fill(2, torch.tensor(0), 1).to(dtype)
    memory = nearest(keys, metric="cosine", duplicates="keep", dtype=dtype)
    reference = Reference(keys, "cosine")
    expected = [[row for _, row, _ in reference.ranked(cue)[:8]] for cue in cues]
    assert memory.search(cues, 8).index.tolist() == expected


@pytest.mark.parametrize("form", [float, lambda x: torch.tensor(x, dtype=torch.float64)])
def test_a_radius_allows_for_rounding_a_wider_cue(form):
    memory, cue = nearest([[1e6], [1e6 + 1]]), 1e6 + 0.66
    radius = memory.certify([form(cue)]).radius.item()
    assert memory.recall([form(cue - 0.14)]).index == 0
    assert 0.05 < radius < 0.14
    assert memory.recall([form(cue - radius)]).index == 1


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("count", [1, 2])
def test_with_nothing_observed_the_radius_is_zero(metric, count):
    memory, mask = nearest(torch.eye(3)[:count], metric=metric), torch.zeros(3)
    assert memory.recall(torch.ones(3), mask=mask).index == -1
    for cues in (None, torch.ones(3)):
        assert not memory.certify(cues, mask=mask).radius.any()


@pytest.mark.parametrize("gap", [1.6e-162, 3e-161, 1e-155, 5e-324, 1e150])
@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_a_radius_is_sound_where_squares_leave_the_range_of_float64(gap, norm):
    keys = torch.tensor([[0], [gap]], dtype=torch.float64)
    memory = nearest(keys, dtype=torch.float64)
    assert (2 * memory.certify(norm=norm).radius <= gap).all()
    assert memory.certify(keys[0] + gap / 4, norm=norm).radius <= gap / 4
    assert memory.search(keys[0], 2).distance.tolist() == [0, gap]
    assert memory.recall(-keys[1], within=gap / 2).index == -1


def test_a_mask_that_hides_few_of_few_columns_rejects_nothing():
    keys, cues, mask = torch.randn(100, 13), torch.randn(50, 13), torch.arange(13) > 0
    memory = nearest(keys)
    found = memory.search(cues, 1, mask=mask).index[:, 0]
    assert torch.equal(memory.recall(cues, mask=mask).index, found)
    assert memory.recall(cues, mask=torch.arange(13) < 7).converged.all()
    assert memory.recall(cues, mask=torch.arange(13) < 6).converged.sum() < 5
