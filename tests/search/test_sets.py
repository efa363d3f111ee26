import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import distances, filled, seeds
from tests.test_products import Coarse
from torch_tln import kernels
from torch_tln._utils import numerics
from torch_tln.search import compiled_sets, sets
from torch_tln.search.sets import NO_KEY, NOT_FINITE, KeyMask, nearest_in_sets

KINDS = {
    "normal": torch.randn,
    "bits": lambda *shape: torch.randint(2, shape).float(),
    "equal": lambda *shape: torch.randn(shape[-1]).expand(shape),
    "clusters": lambda *shape: torch.randn(shape) + 3e4 * torch.randint(2, (*shape[:-1], 1)),
    "outlier": lambda *shape: torch.randn(shape).index_fill(-2, torch.tensor(0), 1e7),
    "offset": lambda *shape: torch.randn(shape) + 1e6,
    "one-hot": lambda *shape: torch.eye(shape[-1])[torch.randint(shape[-1], shape[:-1])],
}


@pytest.fixture(autouse=True, params=[0, 1 << 62], ids=["kernel", "pytorch"])
def _form(request, monkeypatch):
    monkeypatch.setattr(compiled_sets, "COMPILED_FROM", request.param)
    assert kernels.load("set_search")


@given(seeds, st.integers(-100, 50))
def test_copies_and_keys_one_rounding_apart_are_told_apart(seed, power):
    torch.manual_seed(seed)
    keys, cues = 2.0**power * torch.randn(3, 4, 6), 2.0**power * torch.randn(3, 50, 6)
    keys = torch.cat([keys, keys.nextafter(torch.zeros(())), keys], 1)
    assert torch.equal(nearest_in_sets(cues, keys, KeyMask()), distances(cues, keys).argmin(-1))


@given(seeds, st.sampled_from(list(KINDS)), st.integers(-120, 95), st.integers(1, 90))
def test_the_winner_is_a_memorys_at_any_scale(seed, kind, power, count):
    torch.manual_seed(seed)
    keys, cues = (2.0**power * KINDS[kind](2, size, 5) for size in (count, 70))
    for own, some, found in zip(keys, cues, nearest_in_sets(cues, keys, KeyMask()), strict=True):
        assert torch.equal(own[found], filled(own, encoder="nearest")(some))
        first = (own[found, None] == own).all(-1).int().argmax(1)
        assert torch.equal(found, first)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("chunk", [1 << 21, 2000, 200])
def test_masks_leave_the_nearest_of_the_rest(kind, chunk, monkeypatch):
    monkeypatch.setattr(numerics, "CHUNK", chunk)
    keys, cues = KINDS[kind](2, 3, 40, 4), KINDS[kind](2, 3, 30, 4)
    padding, pairs = torch.rand(2, 1, 1, 40) < 0.3, torch.rand(1, 3, 30, 40) < 0.3
    hidden = padding | pairs | torch.ones(30, 40, dtype=torch.bool).triu(1)
    square = (cues.double()[..., None, :] - keys.double()[..., None, :, :]).square().sum(-1)
    expected = square.masked_fill(hidden, torch.inf).argmin(-1).masked_fill(hidden.all(-1), NO_KEY)
    dirty = keys.masked_fill(padding.mT, torch.nan)
    assert torch.equal(nearest_in_sets(cues, dirty, KeyMask(padding, pairs, True)), expected)
    if kind in ("normal", "bits", "equal", "offset", "one-hot"):
        assert torch.equal(sets._traceable(cues, dirty, hidden), expected)


@pytest.mark.parametrize("scale", [2.0**-1000, 1.0, 2.0**900])
def test_float64_is_exact_over_its_range(scale):
    keys = torch.randint(3, (30, 4)).double() + 1e-13 * torch.randint(2, (30, 1))
    expected = distances(keys, keys).argmin(1)
    assert torch.equal(nearest_in_sets(scale * keys, scale * keys, KeyMask()), expected)


def test_a_cue_too_far_for_float64_distances_still_finds_its_side():
    keys, cues = torch.randn(50, 6), torch.randn(20, 6)
    assert torch.equal(nearest_in_sets(1e30 * cues, keys, KeyMask()), (cues @ keys.T).argmax(1))


@pytest.mark.parametrize("flaw", [torch.nan, torch.inf])
def test_only_the_cues_that_meet_a_flaw_are_broken(flaw):
    keys = torch.randn(2, 6, 3)
    cues = keys.clone()
    keys[0, 4, 1] = cues[1, 2, 0] = flaw
    expected, causal = (
        [[0, 1, 2, 3, NOT_FINITE, NOT_FINITE], [0, 1, NOT_FINITE, 3, 4, 5]],
        KeyMask(causal=True),
    )
    assert nearest_in_sets(cues, keys, causal).tolist() == expected
    assert sets._traceable(cues, keys, causal.merged(cues, keys)).tolist() == expected


def test_a_reduced_precision_changes_no_winner():
    keys, cues = torch.randn(3, 200, 16), torch.randn(3, 200, 16)
    torch.set_float32_matmul_precision("medium")
    try:
        with Coarse():
            found = nearest_in_sets(cues, keys, KeyMask())
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(found, distances(cues, keys).argmin(-1))


class Sizes(TorchDispatchMode):
    """The entries of the largest tensor that was made, and of all float64 ones together."""

    largest = wide = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.largest = max(self.largest, result.numel())
            self.wide += result.numel() * (result.dtype == torch.float64)
        return result


def test_it_never_holds_all_cues_by_keys(monkeypatch):
    monkeypatch.setattr(numerics, "CHUNK", 20_000)
    x = torch.randn(2, 500, 4)
    with Sizes() as sizes:
        nearest_in_sets(x, x, KeyMask(torch.rand(2, 1, 500) < 0.1, None, True))
    assert sizes.largest <= 20_000


def test_repeated_keys_are_not_compared_one_by_one():
    keys = torch.randn(4, 3, 32)[:, torch.randint(3, (200,))]
    with Sizes() as sizes:
        nearest_in_sets(keys, keys, KeyMask())
    assert sizes.wide < 10 * keys.numel()


def test_a_kernel_that_fails_gives_way_with_a_warning(monkeypatch):
    module = kernels.load("set_search")
    monkeypatch.setattr(module, "winners", None)
    monkeypatch.setattr(kernels, "_modules", dict(kernels._modules))
    monkeypatch.setattr(compiled_sets, "COMPILED_FROM", 0)
    keys, cues = torch.randn(2, 3, 20, 4)
    with pytest.warns(RuntimeWarning, match="slower PyTorch code"):
        found = nearest_in_sets(cues, keys, KeyMask())
    assert torch.equal(found, distances(cues, keys).argmin(-1))
