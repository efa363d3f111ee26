import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import filled, same_state, seeds, snapshot
from torch_tln import AssociativeMemory


@given(st.lists(st.integers(1, 6), min_size=1, max_size=6), seeds)
def test_any_split_into_batches_gives_the_pseudo_inverse(sizes, seed):
    torch.manual_seed(seed)
    keys = torch.randn(sum(sizes), 60).double() + 1
    memory, whole = AssociativeMemory(60, dtype=torch.float64), filled(keys, dtype=torch.float64)
    memory._warned.add("fragile")
    for batch in keys.split(sizes):
        memory.store(batch)
        # No store moves an earlier pattern's target.
        torch.testing.assert_close(memory.encoder(memory.keys), memory.network.attractors())
    weight = torch.linalg.pinv(keys) @ memory.network.attractors()
    torch.testing.assert_close(memory.encoder.affine().weight, weight)
    torch.testing.assert_close(memory.encoder.drive_weight, memory.network.weight @ weight.T)
    assert same_state(snapshot(memory), snapshot(whole))


def test_500_digits_stored_one_by_one_are_all_recalled(images):
    memory = filled(images[:300])
    for digit in images[300:500]:
        memory.store(digit)
    assert torch.equal(memory(images[:500]), images[:500])


@pytest.mark.parametrize("weights", [(0, 0, 0), (2, 0, 0), (0.3, -0.7, 0), (0.1, 0.2, 0.3)])
def test_a_dependent_pattern_is_refused_with_its_whole_batch(images, weights):
    memory = filled(images[:2])
    before = snapshot(memory)
    with pytest.raises(ValueError, match=r'dependent.*encoder="nearest".*forget.*consolidate'):
        memory.store(torch.stack([images[2], torch.tensor(weights).float() @ images[:3]]))
    assert same_state(snapshot(memory), before)
    assert memory.store(images[3]) == 2
    assert memory.recall(images[[0, 1, 3]]).index.tolist() == [0, 1, 2]


def test_more_patterns_than_entries_are_refused():
    with pytest.raises(ValueError, match="4 patterns of 3 entries"):
        AssociativeMemory(3).store(torch.randn(4, 3))


def test_scales_that_float32_would_confuse_are_refused():
    with pytest.raises(ValueError, match="scale"):
        AssociativeMemory(9).store(torch.randn(2, 9) * torch.tensor([[1e-6], [1e6]]))


@pytest.mark.usefixtures("_brief_consolidation")
def test_large_images_need_no_square_matrix(encoder):
    photos = torch.rand(3, 3, 224, 224)  # One d × d matrix would be 90 GB.
    memory = filled(photos, encoder=encoder)
    memory.consolidate(progress=False)
    assert torch.equal(memory(photos + 0.1 * torch.randn_like(photos)), photos)
    assert torch.equal(memory(photos, mask=torch.rand(3, 224, 224) < 0.5), photos)
    assert memory.certify().radius.min() > 10
