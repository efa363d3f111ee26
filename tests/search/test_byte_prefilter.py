from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import distances, filled, noisy, seeds
from torch_tln import kernels
from torch_tln.search import byte_prefilter
from torch_tln.search.byte_prefilter import BytePrefilter
from torch_tln.search.filter import EVERY_ROW
from torch_tln.search.metric import L2

pytestmark = pytest.mark.skipif(not byte_prefilter.is_available(), reason="needs AVX2")


def prefilter_of(keys, centre=None):
    prefilter = BytePrefilter(L2, keys, None)
    if centre is not None:
        prefilter.origin[:] = centre
    prefilter.catch_up(keys)
    return prefilter


def reads(prefilter, cues, keys, floors):
    """How many keys each cue reads in full, when a score of `floors` [B] is already known."""
    count, raw = len(cues), [rows.view(torch.uint8).numpy() for rows in (cues, keys)]
    budgets, heaps = np.full(count, len(keys)), floors[:, None].numpy().copy()
    stored = (
        *[np.empty(0, np.int64)] * 2,
        True,
        raw[1],
        np.empty(0, bool),
        prefilter.halves,
        prefilter.origin,
        0,
        prefilter.panels,
        prefilter.terms,
    )
    lists = np.zeros(count, np.int64), np.empty((count, len(keys) + 1, 3))
    none = np.empty((count, 0), np.int64)
    loops().scan(raw[0], none, *stored, 0, len(keys), 0.0, budgets, heaps, *lists)
    return len(keys) - budgets


def loops():
    return kernels.load("byte_search")


def best(prefilter, cues, keys):
    """Each cue's first row, or -1 if the prefilter knows nothing of it."""
    rows, lower, _ = prefilter.shortlist(cues, keys, 1, EVERY_ROW)
    return rows[:, 0].where(~lower[:, 0].isnan(), -1)


def scores(prefilter, cues, keys):
    q, p = (rows.double() - torch.from_numpy(prefilter.origin) for rows in (cues, keys))
    return q @ p.T - p.square().sum(1) / 2


@given(st.sampled_from([1, 2, 3, 4, 63, 64, 65, 200, 3000]), st.sampled_from([0, 0.2, 1, 5]), seeds)
def test_the_bound_holds_where_the_integer_sums_are_largest(size, power, seed):
    """Cues parallel to the key fill the 16-bit sums, and cues along its remainder the error."""
    torch.manual_seed(seed)
    key = torch.randn(1, size).abs() ** power * torch.randn(1, size if seed % 2 else 1).sign()
    prefilter = prefilter_of(key, centre=0)
    codes = prefilter.panels[0, :, 0].copy().view(np.uint8)[:size].astype(float) - 128
    remainder = (key - torch.from_numpy(codes * prefilter.terms[0, 0])).float()
    cues = torch.cat([key, -key, key.sign(), remainder, remainder.sign(), torch.randn(20, size)])
    exact, scale = scores(prefilter, cues, key)[:, 0], cues.double().norm(dim=1) * key.norm()
    assert reads(prefilter, cues, key, exact).all()
    assert not reads(prefilter, cues, key, exact + 0.5 * scale + 1e-6).any()


@pytest.mark.parametrize("sigma", [0.1, 0.6])
def test_the_bound_rules_out_nearly_every_digit(images, sigma):
    prefilter, cues = prefilter_of(images), noisy(images[:60], sigma)
    assert 1 <= reads(prefilter, cues, images, scores(prefilter, cues, images).amax(1)).mean() < 3


def test_an_outlier_does_not_blunt_the_bound_for_the_others(images):
    keys = images.clone()
    keys[::47] += 1e6
    prefilter, cues = prefilter_of(keys), noisy(images[:60], 0.3)
    assert reads(prefilter, cues, keys, scores(prefilter, cues, keys).amax(1)).mean() < 3


def test_only_cues_that_the_codes_cannot_help_are_left():
    keys = torch.randn(2000, 64, dtype=torch.float64)
    keys[1600:] = 3 + 1e-3 * keys[1600:]
    cues = torch.cat([keys[:20], keys[-1:], 1e200 * keys[:1]])
    found = best(prefilter_of(keys), cues, keys)
    assert found.tolist() == [*distances(cues[:20], keys).argmin(1).tolist(), -1, -1]


def test_a_batch_that_the_codes_cannot_help_is_left_early(monkeypatch):
    keys = torch.randn(2000, 64)
    keys[:, 0] = 1e4 * keys[:, 0].sign()
    prefilter, scans = prefilter_of(keys), []
    scan = loops().scan
    monkeypatch.setattr(loops(), "scan", lambda *given: scans.append(1) or scan(*given))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    assert (best(prefilter, keys[:500], keys) == -1).all()
    assert len(scans) == 1


@pytest.mark.parametrize("count", [2, 150])
def test_a_long_search_is_cut_into_calls_between_which_an_interrupt_stops_it(count, monkeypatch):
    keys, cues = torch.randn(3000, 32), torch.randn(count, 32)
    prefilter, scan, ranges = prefilter_of(keys), loops().scan, []
    monkeypatch.setattr(byte_prefilter, "LONGEST_CALL", 500 * 32 * max(count, 16))
    monkeypatch.setattr(loops(), "scan", lambda *given: ranges.append(given[12:14]) or scan(*given))
    assert torch.equal(best(prefilter, cues, keys), distances(cues, keys).argmin(1))
    assert max(end - begin for begin, end in ranges) <= 500
    monkeypatch.setattr(loops(), "scan", mock.Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        best(prefilter, cues, keys)
    assert loops() is not None


@pytest.mark.parametrize("name", ["encode_keys", "scan", "gather"])
def test_a_kernel_that_fails_gives_way_with_one_warning(name, images, monkeypatch):
    monkeypatch.setattr(loops(), name, mock.Mock(side_effect=RuntimeError("LLVM says no")))
    monkeypatch.setattr(kernels, "_modules", dict(kernels._modules))
    memory = filled(images, encoder="nearest")
    with pytest.warns(RuntimeWarning, match="slower PyTorch code.*LLVM says no") as caught:
        found = [memory.recall(images).index for _ in range(2)]
    assert len(caught) == 1
    assert all(torch.equal(ids, memory.ids) for ids in found)
