import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import distances, noisy, seeds
from torch_tln.search import byte_screen
from torch_tln.search.byte_screen import ByteScreen

pytestmark = pytest.mark.skipif(byte_screen.kernels() is None, reason="needs AVX2")


def screen_of(keys, centre=None):
    screen = ByteScreen(keys)
    if centre is not None:
        screen.origin[:] = centre
    screen.catch_up(keys)
    return screen


def reads(screen, cues, keys, floors):
    """How many keys each cue reads in full, when a score of `floors` [B] is already known."""
    budgets, heaps = np.full(len(cues), len(keys)), np.full((len(cues), 1, 3), -1.0)
    heaps[:, 0, 1:] = floors[:, None].numpy()
    raw = (rows.view(torch.uint8).numpy() for rows in (cues, keys))
    held = screen.halves, screen.origin, 0, screen.panels, screen.facts
    screen.loops.scan(
        next(raw), np.full(len(cues), -1), next(raw), *held, 0, len(keys), budgets, heaps
    )
    return len(keys) - budgets


def scores(screen, cues, keys):
    q, p = (rows.double() - torch.from_numpy(screen.origin) for rows in (cues, keys))
    return q @ p.T - p.square().sum(1) / 2


@given(st.sampled_from([1, 2, 3, 4, 63, 64, 65, 200, 3000]), st.sampled_from([0, 0.2, 1, 5]), seeds)
def test_the_bound_holds_where_the_integer_sums_are_largest(size, power, seed):
    """Cues parallel to the key fill the 16-bit sums, and cues along its remainder the error."""
    torch.manual_seed(seed)
    key = torch.randn(1, size).abs() ** power * torch.randn(1, size if seed % 2 else 1).sign()
    screen = screen_of(key, centre=0)
    codes = screen.panels[0, :, 0].copy().view(np.uint8)[:size].astype(float) - 128
    remainder = (key - torch.from_numpy(codes * screen.facts[0, 0])).float()
    cues = torch.cat([key, -key, key.sign(), remainder, remainder.sign(), torch.randn(20, size)])
    exact, scale = scores(screen, cues, key)[:, 0], cues.double().norm(dim=1) * key.norm()
    assert reads(screen, cues, key, exact).all()
    assert not reads(screen, cues, key, exact + 0.5 * scale + 1e-6).any()


@pytest.mark.parametrize("sigma", [0.1, 0.6])
def test_the_bound_rules_out_nearly_every_digit(images, sigma):
    screen, cues = screen_of(images), noisy(images[:60], sigma)
    assert 1 <= reads(screen, cues, images, scores(screen, cues, images).amax(1)).mean() < 3


def test_an_outlier_does_not_blunt_the_bound_for_the_others(images):
    keys = images.clone()
    keys[::47] += 1e6
    screen, cues = screen_of(keys), noisy(images[:60], 0.3)
    assert reads(screen, cues, keys, scores(screen, cues, keys).amax(1)).mean() < 3


def test_only_cues_that_the_codes_cannot_help_are_left():
    keys = torch.randn(2000, 64, dtype=torch.float64)
    keys[1600:] = 3 + 1e-3 * keys[1600:]
    cues = torch.cat([keys[:20], keys[-1:], 1e200 * keys[:1]])
    found = screen_of(keys).find(cues, keys, 1, None)[:, 0]
    assert found.tolist() == [*distances(cues[:20], keys).argmin(1).tolist(), -1, -1]


def test_a_batch_that_the_codes_cannot_help_is_left_early(monkeypatch):
    keys = torch.randn(2000, 64)
    keys[:, 0] = 1e4 * keys[:, 0].sign()
    screen, scans = screen_of(keys), []
    scan = screen.loops.scan
    monkeypatch.setattr(screen.loops, "scan", lambda *given: scans.append(1) or scan(*given))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    assert (screen.find(keys[:500], keys, 1, None) == -1).all()
    assert len(scans) == 1
