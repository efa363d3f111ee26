import math
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.search.paths import force
from tests.support import distances, filled, limits, noisy, seeds
from torch_tln import kernels
from torch_tln.search import index
from torch_tln.search.byte_prefilter import BytePrefilter
from torch_tln.search.filter import Filter
from torch_tln.search.index import LocalIndex
from torch_tln.search.metric import L2
from torch_tln.search.prefilter import FloatPrefilter


def nearest(keys, **options):
    return filled(keys, encoder="nearest", **options)


@pytest.fixture(params=["bytes", "float", "accelerator with TF32"])
def path(request, monkeypatch):
    force(request.param, monkeypatch)
    return request.param


class Search(LocalIndex):
    """An l2 index that gives bare rows."""

    def __init__(self, keys):
        super().__init__(L2, keys)

    def k_nearest(self, cues, k, exclude=None):
        allowed = Filter(exclude=None if exclude is None else exclude[:, None])
        return self.search(cues, k, allowed=allowed).rows

    def nearest(self, cues, exclude=None):
        return self.k_nearest(cues, 1, exclude)[:, 0]

    def following(self, keys, dropped):
        self.erase(torch.arange(dropped))
        self.follow(keys, keys, None, dropped)
        return self


def ranked(cues, keys, k, exclude=None):
    apart = distances(cues, keys)
    if exclude is not None:
        apart.scatter_(1, exclude[:, None], torch.inf)
    return apart.argsort(stable=True)[:, :k]


def hard_keys(kind, count, size):
    keys = torch.randn(count, size)
    match kind:
        case "offset":
            keys += 1e4
        case "outliers":
            keys[::17] *= 1e9
        case "lengths":
            keys *= torch.logspace(-2, 2, count)[:, None]
        case "one feature":
            keys[:, 0] *= 1e3
        case "clusters":
            keys = keys * 1e-2 + 10 * torch.randn(2, size)[torch.arange(count) % 2]
        case "drift":
            keys = (keys + 1).cumsum(0)
        case "signs":
            keys = keys.sign()
        case "sparse":
            keys = (keys > 2).float()
        case "copies":
            keys = keys[torch.arange(count) % 3]
    return keys


KINDS = ["plain", "offset", "outliers", "lengths", "one feature", "clusters", "drift", "signs"]
KINDS += ["sparse", "copies"]


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.0, 0.3, 1.0, 30.0])
@pytest.mark.parametrize("scale", [1, 1e-6, 1e-25, 1e6])
def test_the_prefiltered_search_is_exact(images, sigma, scale, monkeypatch):
    force("bytes", monkeypatch)
    keys, cues = images * scale, noisy(images[:600], sigma) * scale
    memory = nearest(keys)
    expected = torch.cdist(cues.double() / scale, keys.double() / scale).argmin(1)
    assert torch.equal(memory.recall(cues).index, expected)
    assert BytePrefilter in memory._state.index.prefilters.built


@pytest.fixture(scope="module")
def halfway(images):
    rival = distances(images, images).fill_diagonal_(torch.inf).argmin(1)
    noise = torch.randn(1000, 784, generator=torch.Generator().manual_seed(0))
    cues = (images + images[rival]) / 2 + 1e-6 * noise
    return cues, distances(cues, images).argmin(1)


@pytest.mark.slow
def test_cues_halfway_between_two_digits_are_decided_exactly(path, images, halfway):
    cues, expected = halfway
    assert torch.equal(nearest(images).recall(cues).index, expected)


@pytest.mark.slow
@pytest.mark.parametrize("count", [40, 1200])
def test_near_duplicates_far_from_the_origin(path, count):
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
    path, count, size, shift, reach, seed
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
def test_radii_are_the_distance_to_the_nearest_bisector(images, norm, dual):
    keys, cues = images[:50].double(), noisy(images[:20], 0.5)
    proof = nearest(images[:50]).certify(cues, norm=norm)
    square = distances(cues, keys).square()
    bisectors = (square - square.amin(1, True)) / (
        2 * torch.cdist(keys[square.argmin(1)], keys, dual)
    )
    expected = bisectors.scatter(1, square.argmin(1, True), torch.inf).amin(1)
    assert (proof.radius <= expected).all()
    torch.testing.assert_close(proof.radius.double(), expected, rtol=1e-6, atol=0)


def test_the_radius_of_a_stored_pattern_is_its_limit(images):
    radius = nearest(images).certify().radius.double()
    torch.testing.assert_close(radius, limits(images), rtol=1e-6, atol=0)


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(st.integers(2, 400), st.integers(1, 150), st.integers(1, 70), st.integers(1, 20), seeds)
def test_the_k_nearest_are_those_of_a_full_sort(path, kind, count, size, batch, k, seed):
    torch.manual_seed(seed)
    keys, k = hard_keys(kind, count, size), min(k, count - 1)
    own = torch.randint(count, (batch,))
    cues = keys[own] + torch.randn(batch, size) * (torch.rand(batch, 1) < 0.5)
    search = Search(keys)
    assert torch.equal(search.k_nearest(cues, k), ranked(cues, keys, k))
    assert torch.equal(search.nearest(cues, own), ranked(cues, keys, 1, own)[:, 0])


@pytest.mark.parametrize("kind", ["plain", "clusters", "drift", "copies"])
@pytest.mark.parametrize("batch", [3, 70])
def test_keys_in_many_tiles(path, monkeypatch, kind, batch):
    monkeypatch.setattr("torch_tln._utils.numerics.CHUNK", 1 << 16)
    keys = hard_keys(kind, 6500, 10)
    cues = noisy(keys[torch.randint(6500, (batch,))], 0.01)
    assert torch.equal(Search(keys).k_nearest(cues, 7), ranked(cues, keys, 7))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("cue_dtype", [torch.float32, torch.float64])
def test_every_dtype_and_every_key_in_order(path, images, dtype, cue_dtype):
    keys, cues = (images[:200] - 0.3).to(dtype), noisy(images[:9], 0.6).to(cue_dtype)
    for k in (1, 200):
        assert torch.equal(Search(keys).k_nearest(cues, k), ranked(cues, keys, k))


@pytest.mark.parametrize(
    ("dtype", "power"),
    [(torch.float32, power) for power in (-135, -70, 62, 120)]
    + [(torch.float64, power) for power in (-1000, -540, -325, 325, 480)],
)
def test_any_scale(path, dtype, power):
    keys, cues = torch.randint(-9, 10, (2, 150, 20)).to(dtype)
    found = Search(keys * 2.0**power).k_nearest(cues * 2.0**power, 4)
    assert torch.equal(found, ranked(cues, keys, 4))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ties_go_to_the_oldest_though_their_sums_round_differently(path, dtype):
    keys, cues = torch.randn(2, 120, 2000).sign().to(dtype)
    expected = (cues @ keys.T).argsort(descending=True, stable=True)[:, :6]
    assert torch.equal(Search(keys * 0.3).k_nearest(cues * 0.7, 6), expected)


def test_views_with_strides_are_searched(path):
    keys, cues = torch.randn(30, 200).T, torch.randn(30, 40).T
    own = torch.arange(80)[::2]
    for rows in keys, keys.contiguous():
        assert torch.equal(Search(rows).k_nearest(cues, 2, own), ranked(cues, keys, 2, own))
    line, cue = keys[:, :1].contiguous(), cues[:1, :1]
    assert torch.equal(Search(line).k_nearest(cue, 2), ranked(cue, line, 2))


def test_no_cues_and_too_many_neighbours(path):
    search = Search(torch.eye(3))
    assert search.k_nearest(torch.zeros(0, 3), 2).shape == (0, 2)
    assert search.k_nearest(torch.eye(3)[1:], 4, torch.tensor([0, -1])).tolist() == [
        [1, 2, -1, -1],
        [2, 0, 1, -1],
    ]


@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40), st.booleans()), max_size=15))
def test_a_search_follows_stores_and_evictions_as_the_keys_drift(path, changes):
    stream = hard_keys("drift", 800, 12)
    start, stop, search = 0, 150, Search(stream[:150])
    for added, dropped, asks in [(0, 0, True), *changes, (1, 1, True)]:
        dropped = min(dropped, stop - start - 3)
        start, stop = start + dropped, stop + added
        search = search.following(stream[start:stop], dropped)
        stream[:start] = 0
        if asks:
            cues = noisy(search.keys[[0, 1, -2, -1]], 1.0)
            assert torch.equal(search.k_nearest(cues, 3), ranked(cues, search.keys, 3))


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [None, 200])
def test_a_store_summarises_few_keys_on_average(path, monkeypatch, capacity):
    kind, written = BytePrefilter if path == "bytes" else FloatPrefilter, []
    write = kind._write
    monkeypatch.setattr(
        kind, "_write", lambda *given: written.append(len(given[2])) or write(*given)
    )
    keys = torch.randn(400, 16)
    memory = nearest(keys[:200], capacity=capacity)
    for number in range(200, 400):
        memory.store(keys[number])
        with torch.inference_mode(number % 3 == 2):
            assert memory.recall(keys[number]).index == number
    assert 400 <= sum(written) <= 200 + 6 * 200


def test_an_evicted_key_leaves_nothing_in_the_prefilter(path):
    def remains(secret):
        keys = torch.cat([secret, others])
        search = Search(keys)
        search.nearest(others[:1])
        (kept,) = search.following(keys[5:], 5).prefilters.built.values()
        held = vars(kept).values()
        return [part.tolist() for part in held if isinstance(part, torch.Tensor | np.ndarray)]

    others = torch.randn(40, 9)
    assert remains(torch.randn(5, 9)) == remains(torch.randn(5, 9)) != []


def test_one_small_search_encodes_nothing(images):
    search = Search(images.repeat(6, 1))
    assert search.nearest(images[3:5]).tolist() == [3, 4]
    assert BytePrefilter not in search.prefilters.built


def test_threads_may_build_and_search_at_once(path, images):
    search, cues = Search(images[:500]), noisy(images[490:520], 0.6)
    with ThreadPoolExecutor(4) as pool:
        for stop in (500, 510, 520):
            search = search.following(images[:stop], 0)
            expected = ranked(cues, images[:stop], 1)[:, 0]
            assert all(torch.equal(rows, expected) for rows in pool.map(search.nearest, [cues] * 4))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_worker_searches_the_prefilter_that_it_inherits(images):
    kernels.load("byte_search")
    search, cues = Search(images), noisy(images[:200], 0.6)
    expected = search.nearest(cues)
    loader = torch.utils.data.DataLoader(
        [cues],
        None,
        num_workers=1,
        collate_fn=search.nearest,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert torch.equal(next(iter(loader)), expected)


def test_the_traceable_and_the_exhaustive_search_span_several_tiles(monkeypatch):
    monkeypatch.setattr("torch_tln._utils.numerics.CHUNK", 1 << 14)
    keys, cues = torch.randn(2500, 12), torch.randn(20, 12)
    order = distances(cues, keys).argsort()
    search, allowed = Search(keys), Filter(exclude=order[:, :1])
    for form in (search._search_traceable, search._search_exhaustively):
        assert torch.equal(form(cues, 5, None, allowed), order[:, 1:6])


def test_searches_load_the_compiler_only_once_they_would_have_paid_for_it(images, monkeypatch):
    force("bytes", monkeypatch)
    monkeypatch.setattr(kernels, "_modules", {})
    monkeypatch.setattr(kernels, "_forgone", {})
    search, cues = Search(images), images[:200]
    assert search.nearest(cues).tolist() == list(range(200))
    assert (kernels._modules, list(search.prefilters.built)) == ({}, [FloatPrefilter])
    monkeypatch.setattr(kernels, "COMPILE_SECONDS", 1.5 * kernels._forgone["byte_search"])
    assert search.nearest(cues).tolist() == list(range(200))
    assert BytePrefilter in search.prefilters.built


@pytest.mark.parametrize("way", ["bytes", "float"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keep", ["index", "label"])
def test_radii_from_a_list_of_rivals_are_those_against_all(way, kind, keep, monkeypatch):
    force(way, monkeypatch)
    keys = hard_keys(kind, 300, 12)
    memory = nearest(keys, labels=torch.arange(300) % 3, duplicates="keep")
    memory.forget([5, 77])
    cues = noisy(keys[:40], 0.3) * torch.tensor([1] * 38 + [30, 1e-30])[:, None]
    options = {"keep": keep, "exclude": memory.ids[:40].flip(0)}
    expected = memory.certify(cues, **options).radius
    monkeypatch.setattr(index, "RIVALS", 4)
    monkeypatch.setattr(index, "LISTED_FROM", 0)
    listed = mock.Mock(side_effect=index.nearest_listed_bisector)
    monkeypatch.setattr(index, "nearest_listed_bisector", listed)
    torch.testing.assert_close(memory.certify(cues, **options).radius, expected, rtol=2e-7, atol=0)
    assert listed.called
