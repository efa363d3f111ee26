"""Decide in float64 which keys are nearest, without the cancellation of |q|² - 2q·p + |p|²."""

import math

import torch
from torch import Tensor

from torch_tln._utils.numerics import CHUNK, chunks, dot_error, to_float64

#: Keys compared at a time.
TILE = 1024
#: Float64 keys that are all below 2 to this power are magnified, or their squares would vanish.
FAINT = -330


def exhaustive(cues: Tensor, keys: Tensor, k: int, exclude: Tensor | None = None) -> Tensor:
    """The rows [B, k] of the nearest keys, nearest first and oldest first among equals."""
    gain, found = _gain(keys), []
    for part in chunks(len(cues), max(TILE, cues.shape[1], k)):
        q = _magnified(cues[part], gain)
        best = keys.new_zeros((len(q), 0), dtype=torch.long)
        step = max(k + 1, CHUNK // max(q.shape))
        for start in range(0, len(keys), step):
            tile = torch.arange(start, min(start + step, len(keys)), device=keys.device)
            barred = None if exclude is None else (exclude[part, None] == tile).to(q.device)
            listed = _shortlist(q, _magnified(keys[start : start + step], gain), barred, k)
            rivals = torch.cat([torch.ones_like(best, dtype=torch.bool), listed.to(keys.device)], 1)
            rows = torch.cat([best, tile.expand(len(q), -1)], 1)
            best = _rank(q, keys, gain, rows, rivals, k)
        found.append(best)
    return torch.cat(found)


def among(cues: Tensor, keys: Tensor, rows: Tensor, rivals: Tensor, k: int) -> Tensor:
    """As `exhaustive`, among each cue's own `rows` [B, W] where `rivals` [B, W] is true."""
    gain = _gain(keys)
    q = _magnified(cues, gain)
    return _rank(q, keys, gain, rows, rivals, k)


def _gain(keys: Tensor) -> float:
    """The power of two that the keys and cues are multiplied by, which changes no ranking."""
    if keys.dtype != torch.float64:
        return 1.0
    largest = torch.stack(keys.aminmax()).abs().max().item()
    return 2.0 ** max(0, FAINT - math.frexp(largest)[1])


def _magnified(rows: Tensor, gain: float) -> Tensor:
    return to_float64(rows) if gain == 1 else to_float64(rows) * gain


def _require_finite(values: Tensor) -> None:
    if not values.isfinite().all():
        raise ValueError("The cues or patterns overflow float64 when squared. Rescale them.")


def _shortlist(q: Tensor, p: Tensor, barred: Tensor | None, k: int) -> Tensor:
    """[B, T] bool: the keys of a tile that a float64 product cannot rule out of its k best."""
    q, p = q - p[0], p - p[0]
    square = p.square().sum(1)
    score = q @ p.T - square / 2
    error = dot_error(q.shape[1], q.dtype) * (q.norm(dim=1, keepdim=True) * square.sqrt() + square)
    _require_finite(score + error)
    if barred is not None:
        score = score.masked_fill(barred, -torch.inf)
    lower, upper = score - error, score + error
    floor = lower.topk(min(k, len(p))).values[:, -1:]
    # A key that can at best tie with the floor loses to k older ones that reach it.
    reaches = lower >= floor
    return ((upper > floor) | ((upper == floor) & (reaches.cumsum(1) - reaches.long() < k))) & (
        score > -torch.inf
    )


def _rank(q: Tensor, keys: Tensor, gain: float, rows: Tensor, rivals: Tensor, k: int) -> Tensor:
    """The k nearest [B, k] of each cue's `rows` [B, W] that are `rivals`; there must be k."""
    cue, column = rivals.nonzero().T
    rival, counts = rows[cue, column], rivals.sum(1)
    places = (counts.cumsum(0) - counts)[:, None] + torch.arange(k, device=keys.device)
    best = rival[places]
    # A comparison is as sharp as its reference key is near, so the winner becomes the reference.
    for _ in range(8):
        holder = best[:, 0]
        excess, error = _excess(q, keys, gain, holder, cue, rival)
        order = excess.argsort().to(keys.device)
        order = order[cue[order].argsort(stable=True)]
        excess, error = excess[order.to(q.device)], error[order.to(q.device)]
        apart = (excess - excess.roll(1) > error + error.roll(1)).to(keys.device)
        level = (apart | (cue != cue.roll(1))).cumsum(0)
        best = (level * len(keys) + rival[order]).sort().values[places] % len(keys)
        if torch.equal(holder, best[:, 0]):
            break
    return best


def _excess(
    q: Tensor, keys: Tensor, gain: float, holder: Tensor, cue: Tensor, rival: Tensor
) -> tuple[Tensor, Tensor]:
    """|q - p|² - |q - h|² = (p - h)·((p - q) + (h - q)) for pairs of a `cue` and a `rival` p.

    h is the cue's `holder`. The second result is the round-off of each sum, within which keys tie.
    """
    held, sums = _magnified(keys[holder], gain), []
    for part in chunks(len(cue), 4 * q.shape[1]):
        row = cue[part].to(q.device)
        p, h, point = _magnified(keys[rival[part]], gain), held[row], q[row]
        terms = (p - h) * ((p - point) + (h - point))
        sums.append(torch.stack([terms.sum(1), terms.abs().sum(1)]))
    excess, magnitude = torch.cat(sums, 1)
    _require_finite(torch.cat([magnitude, (held - q).square().sum(1)]))
    return excess, dot_error(q.shape[1], q.dtype) * magnitude
