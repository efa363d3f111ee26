from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.search.paths import WITH_AXES, force
from tests.search.test_index import KINDS, Search, hard_keys, ranked
from tests.support import filled, noisy, seeds, true_distances
from tests.test_products import Coarse
from torch_tln import kernels
from torch_tln._utils import numerics
from torch_tln.search import axes_prefilter, byte_prefilter, prefilters
from torch_tln.search.axes import Axes
from torch_tln.search.axes_prefilter import AxesPrefilter, FloatAxesPrefilter
from torch_tln.search.byte_prefilter import ByteAxesPrefilter, BytePrefilter
from torch_tln.search.filter import EVERY_ROW
from torch_tln.search.metric import L2


@pytest.fixture(params=WITH_AXES)
def kind(request, monkeypatch):
    force(request.param, monkeypatch)
    return ByteAxesPrefilter if request.param == "byte axes" else FloatAxesPrefilter


@pytest.fixture(scope="module")
def shifted(images):
    """4,000 digits, of which a few hundred axes hold nearly all the variance."""
    squares = images.view(-1, 28, 28)
    return torch.cat([squares.roll(n, 2) for n in (0, 1, -1, 2)]).flatten(1)


def in_a_subspace(keys, size=360):
    """The keys, turned into a larger space, with a little noise in all its directions."""
    turned = keys.double() @ torch.linalg.qr(torch.randn(size, keys.shape[1]).double()).Q.T
    return (turned + 1e-3 * keys.abs().median() * torch.randn_like(turned)).float()


def prefilter_of(kind, keys):
    prefilter = kind(L2, keys, None)
    prefilter.catch_up(keys)
    return prefilter


def exact_scores(centre, cues, keys):
    q, p = cues.double() - centre.double(), keys.double() - centre.double()
    return q @ p.T - p.square().sum(1) / 2


@given(st.sampled_from([1e-30, 1e-18, 1e-12, 1, 1e12]), st.sampled_from([0, 1e-4, 1]), seeds)
def test_no_score_exceeds_its_bound_even_where_the_tails_are_parallel(scale, tail, seed):
    torch.manual_seed(seed)
    columns = torch.linalg.qr(torch.randn(300, 41).double()).Q
    heads, weights = torch.randn(50, 40).double(), tail * torch.rand(50, 1).double()
    points = (scale * (heads @ columns[:, :40].T + weights * columns[:, 40] + 3)).float()
    centre = torch.full((300,), 3 * scale)
    head, tails, halves = Axes(centre, columns[:, :40].float(), (10, 40)).reduce(points)
    exact = exact_scores(centre, points, points)
    for level, count in enumerate((10, 40)):
        bound = (
            head[:, :count] @ head[:, :count].T + tails[:, level].outer(tails[:, level]) - halves
        )
        assert (bound >= exact).all()
    if scale >= 1e-12:  # With equal tails the bound is nearly exact, so it hides no mistake.
        assert ((bound - exact).diagonal() < 2e-3 * exact.diagonal()).all()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-17, 1e-9, 1, 1e9])
@pytest.mark.parametrize("sigma", [0, 0.02, 1, 30])
def test_the_kernel_reads_every_key_whose_score_reaches_the_floor(scale, sigma, monkeypatch):
    """Each cue is told the score of a key in advance, and must then list that key."""
    force("byte axes", monkeypatch)
    keys = scale * in_a_subspace(torch.randn(900, 70))
    prefilter = prefilter_of(ByteAxesPrefilter, keys)
    cues = keys[:200] + scale * sigma * torch.randn(200, 360)
    exact = exact_scores(prefilter.centre, cues, keys)
    empty = byte_prefilter._Lists.empty

    def with_floors(*sizes):
        lists = empty(*sizes)
        best = exact.amax(1).numpy()
        lists.floors[0, :, 0] = best - 1e-11 * np.abs(exact.numpy()).max(1)
        return lists

    monkeypatch.setattr(byte_prefilter._Lists, "empty", with_floors)
    assert torch.equal(prefilter.shortlist(cues, keys, 1, EVERY_ROW).rows[:, 0], exact.argmax(1))


@pytest.mark.slow
@pytest.mark.parametrize("shape", KINDS)
@settings(max_examples=2)
@given(st.integers(700, 1100), st.integers(2, 90), st.integers(1, 21), st.integers(1, 6), seeds)
def test_the_k_nearest_are_those_of_a_full_sort(kind, shape, count, size, batch, k, seed):
    torch.manual_seed(seed)
    keys = hard_keys(shape, count, size)
    keys = keys.repeat(1, 360 // size + 1) if seed % 2 else in_a_subspace(keys)
    own, search = torch.randint(count, (batch,)), Search(keys)
    cues = keys[own] + torch.randn_like(keys[own]) * (torch.rand(batch, 1) < 0.5)
    assert torch.equal(search.k_nearest(cues, k), ranked(cues, keys, k))
    assert torch.equal(search.nearest(cues, own), ranked(cues, keys, 1, own)[:, 0])
    assert search.prefilters.built[kind].axes is not None or shape == "sparse"


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_a_memory_stays_exact_through_filters_and_changes(kind, shifted, metric, dtype):
    memory = filled(shifted[:1500], encoder="nearest", metric=metric, dtype=dtype)
    cues, options = noisy(shifted[[0, 5, 40, 1499, 1510, 1600]], 0.1), {}
    for step in range(5):
        if step == 1:
            memory.forget(range(5))
            memory.store(shifted[1500:1550])
        elif step == 2:
            memory.forget([40, 1499])
            memory.update(7, keys=shifted[1600])
        elif step > 2:
            options = {"among": memory.ids[::2]} if step == 3 else {"exclude": [5] * 6}
        apart = true_distances(cues, memory.keys, metric)
        apart[:, 1::2] += torch.inf if step == 3 else 0
        apart[:, 0] += torch.inf if step == 4 else 0
        found = memory.search(cues, 3, **options).index
        assert torch.equal(found, memory.ids[apart.argsort(stable=True)[:, :3]])
    assert memory._state.index.prefilters.built[kind].axes is not None


def test_keys_beyond_one_slab_are_searched(monkeypatch):
    force("byte axes", monkeypatch)
    keys = torch.randn(66_000, 20) @ torch.randn(20, 330)
    cues = noisy(keys[[0, 65_520, 65_540, 65_999]], 0.5)
    search = Search(keys)
    search.nearest(cues)
    search = search.following(keys[5:], 5)
    assert torch.equal(search.k_nearest(cues, 4), ranked(cues, keys[5:], 4))
    assert list(search.prefilters.built) == [ByteAxesPrefilter]


@pytest.mark.parametrize("extreme", [1e20, 1e-30])
def test_numbers_out_of_range_go_on_to_the_next_prefilter(kind, shifted, extreme):
    keys, cues = shifted[:1200].clone(), noisy(shifted[:8], 0.1)
    cues[0, 300] = extreme
    search = Search(keys[:1190])
    assert torch.equal(search.nearest(cues[1:]), torch.arange(1, 8))
    keys[1195] *= extreme
    cues[0] = keys[1195]
    assert search.following(keys, 0).nearest(cues).tolist() == [1195, *range(1, 8)]


def test_the_axes_decide_unseen_digits_and_read_few_of_the_keys(kind, shifted, monkeypatch):
    keys, cues = shifted[torch.arange(4000) % 1000 < 950], shifted[950:1000]
    prefilter, reads = prefilter_of(kind, keys), []
    measure, empty = axes_prefilter.distances_to_rows, byte_prefilter._Lists.empty
    monkeypatch.setattr(
        axes_prefilter, "distances_to_rows", lambda *a: reads.append(a[2].numel()) or measure(*a)
    )
    lists = empty(1, 50, 1, 10**9)
    monkeypatch.setattr(byte_prefilter._Lists, "empty", lambda *sizes: lists)
    rows, lower, upper = prefilter.shortlist(cues, keys, 1, EVERY_ROW)
    assert torch.equal(rows[:, 0], ranked(cues, keys, 1)[:, 0])
    assert (lower[:, 0] > upper[:, 1]).all()
    assert 50 <= sum(reads) + (10**9 - lists.budgets).sum() < 0.1 * 50 * len(keys)


def test_the_axes_take_at_most_a_tenth_of_the_keys_memory(kind, shifted):
    for keys in shifted[:2000], shifted[:2000].half(), shifted[:2000, 200:584].contiguous():
        if not kind.levels(keys):
            continue
        prefilter = prefilter_of(kind, keys)
        arrays = [part for part in vars(prefilter).values() if hasattr(part, "nbytes")]
        per_key = sum(part.nbytes for part in arrays if part.ndim > 1) / prefilter.slots
        assert 0 < per_key <= keys[0].nbytes / 10


def test_an_evicted_key_leaves_nothing_in_the_prefilter(kind, shifted):
    def remains(secret):
        keys = torch.cat([secret, shifted[:1800]])
        search = Search(keys)
        search.nearest(keys[-1:])
        kept = search.following(keys[5:], 5).prefilters.built[kind]
        held = vars(kept) | vars(kept.axes)
        held |= {"summaries": kept.summaries[:1805]} if "summaries" in held else {}
        return [part.tolist() for part in held.values() if hasattr(part, "tolist")]

    assert remains(torch.rand(5, 784)) == remains(torch.rand(5, 784)) != []


@pytest.mark.parametrize("path", ["bytes", "float"])
def test_the_path_is_chosen_from_the_data(path, shifted, monkeypatch):
    force(path, monkeypatch)
    monkeypatch.setattr(prefilters, "AXES_FROM", 4000)
    monkeypatch.setattr(prefilters, "AXES_AFTER", 100)

    def axes_after(keys, count):
        search = Search(keys)
        assert torch.equal(search.nearest(keys[:count]), torch.arange(count))
        built = search.prefilters.built.values()
        return [one.axes is not None for one in built if isinstance(one, AxesPrefilter)]

    blurred = shifted.view(-1, 28, 28).cumsum(1).flatten(1)
    assert axes_after(blurred, 100) == [True]
    assert axes_after(blurred, 10) == axes_after(blurred[:3000], 100) == []
    assert axes_after(torch.randn(4000, 400), 100) == [False]


@pytest.mark.parametrize("path", WITH_AXES)
def test_cues_that_the_axes_cannot_help_leave_them_early(path, shifted, monkeypatch):
    force(path, monkeypatch)
    monkeypatch.setattr(axes_prefilter, "PAUSE", 256)
    monkeypatch.setattr(axes_prefilter, "FULL_READ", 32)
    monkeypatch.setattr(byte_prefilter, "RECORD_READ", 2000)
    monkeypatch.setattr(numerics, "CHUNK", 1 << 16)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    kind = ByteAxesPrefilter if path == "byte axes" else FloatAxesPrefilter
    prefilter, cues = prefilter_of(kind, shifted), torch.cat([noisy(shifted[:40], 3), shifted[:9]])
    assert prefilter.shortlist(cues, shifted, 1, EVERY_ROW).lower[:, 0].isnan().all()
    assert prefilter.shortlist(shifted[:255], shifted, 1, EVERY_ROW) is None
    assert not prefilter.shortlist(shifted[:256], shifted, 1, EVERY_ROW).lower.isnan().any()


@pytest.mark.parametrize("name", ["encode_keys", "scan"])
def test_a_kernel_that_fails_gives_way_with_one_warning(name, shifted, monkeypatch):
    force("byte axes", monkeypatch)
    broken = mock.Mock(side_effect=RuntimeError("LLVM says no"))
    monkeypatch.setattr(kernels.load("axes_search"), name, broken)
    monkeypatch.setattr(kernels, "_modules", dict(kernels._modules))
    search = Search(shifted[:2000])
    with pytest.warns(RuntimeWarning, match="LLVM says no") as caught:
        found = [search.nearest(shifted[:20]).tolist() for _ in range(2)]
    assert (len(caught), found) == (1, [list(range(20))] * 2)
    assert BytePrefilter in search.prefilters.built


def test_a_large_memory_on_an_accelerator_uses_its_axes(shifted, monkeypatch):
    force("float axes", monkeypatch)
    monkeypatch.setattr(numerics, "HOSTS", ())
    monkeypatch.setattr(prefilters, "ACCELERATOR_AXES_FROM", 4000)
    memory, cues = filled(shifted, encoder="nearest"), noisy(shifted[:30], 0.05)
    spy = mock.Mock(side_effect=axes_prefilter._nearest)
    monkeypatch.setattr(axes_prefilter, "_nearest", spy)
    assert memory.recall(cues).index.tolist() == list(range(30))
    assert spy.called
    with pytest.raises(ValueError, match=r"NaN or infinity.*`mask`"):
        memory(cues / 0)


def test_tf32_autocast_and_gradients_leave_the_answers_exact(kind, shifted):
    keys, cues = shifted[:1500] + 20, shifted[1500:1520] + 20
    memory, expected = filled(keys, encoder="nearest"), ranked(cues, keys, 3)
    torch.set_float32_matmul_precision("medium")
    try:
        with Coarse(), torch.autocast("cpu"), torch.inference_mode():
            assert torch.equal(memory.search(cues, 3).index, expected)
    finally:
        torch.set_float32_matmul_precision("highest")
    memory.store(keys[0] + 1)
    assert torch.equal(memory.encoder.locate(cues.requires_grad_()), expected[:, 0])
    assert memory._state.index.prefilters.built[kind].axes is not None
