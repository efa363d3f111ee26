import pytest
import torch

from tests.support import filled, noisy

TOP = torch.arange(784) < 392


def test_the_top_half_recalls_300_digits(images, encoder):
    result = filled(images[:300], encoder=encoder).recall(images[:300], mask=TOP)
    assert (result.index == torch.arange(300)).float().mean() >= 0.99


@pytest.mark.usefixtures("_brief_consolidation")
def test_masks_work_after_consolidation(images):
    memory = filled(images[:30])
    memory.consolidate(progress=False)
    assert torch.equal(memory(noisy(images[:30], 0.2), mask=TOP), images[:30])


@pytest.mark.parametrize("junk", [float("nan"), float("inf"), 1e30])
def test_hidden_entries_have_no_effect(images, encoder, junk):
    memory, cues = filled(images[:20], encoder=encoder), noisy(images[:20], 0.5)
    mask = torch.rand(20, 784) < 0.5
    dirty = torch.where(mask, cues, junk).requires_grad_()
    result = memory.recall(dirty, mask=mask)
    assert all(map(torch.equal, result, memory.recall(cues, mask=mask)))
    result.value.sum().backward()
    assert dirty.grad.isfinite().all()
    assert not dirty.grad[~mask].any()


def test_one_mask_per_cue_equals_each_cue_alone(images, encoder):
    memory, cues = filled(images[:20], encoder=encoder), noisy(images[:20], 0.8)
    masks = torch.rand(20, 784) < 0.3
    alone = [memory.recall(cue, mask=mask).index for cue, mask in zip(cues, masks, strict=True)]
    assert torch.equal(
        memory.recall(cues, mask=masks.numpy().astype(int)).index, torch.stack(alone)
    )


def test_a_full_mask_changes_nothing(images, encoder):
    memory, cues = filled(images[:50], encoder=encoder), noisy(images[:50], 1.5)
    assert torch.equal(memory(cues, mask=torch.ones(784)), memory(cues))


@pytest.mark.slow
@pytest.mark.parametrize("observed", [0, 1, 3, 10, 30])
def test_too_few_entries_give_no_confident_guess(images, encoder, observed):
    memory, truth = filled(images[:100], encoder=encoder), torch.arange(100)
    mask = torch.rand(100, 784).argsort(1) < observed
    clean = memory.recall(images[:100], mask=mask)
    assert (clean.index == truth)[clean.converged].all()
    assert observed or not clean.converged.any()
    rough = memory.recall(noisy(images[:100], 0.3), mask=mask)
    assert (rough.converged & (rough.index != truth)).sum() <= 2


def test_a_margin_that_all_digits_share_tells_nothing(images, encoder):
    result = filled(images[:6], encoder=encoder).recall(
        noisy(images[:6], 0.1), mask=~images[:6].any(0)
    )
    assert not result.converged.any()


@pytest.mark.parametrize(
    ("mask", "message"),
    [(torch.rand(784), "boolean"), (torch.ones(783), "shape"), (torch.ones(2, 784), "one per cue")],
)
def test_a_bad_mask_is_named(images, mask, message):
    with pytest.raises(ValueError, match=message):
        filled(images[:3])(images[:3], mask=mask)
