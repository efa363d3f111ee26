"""Decide in float64 which key is nearest, without the cancellation of |q|² - 2q·p + |p|²."""

import torch
from torch import Tensor

from torch_tln._numerics import chunks, dot_error, precise

#: Keys compared at a time.
TILE = 1024


def nearest_observed(
    cues: Tensor, keys: Tensor, mask: Tensor, exclude: Tensor | None = None
) -> Tensor:
    """The nearest key [B] on the entries where `mask` [1 or B, d] is true, but for `exclude`."""
    everyone = torch.arange(len(keys), device=keys.device)
    best = []
    for part in chunks(len(cues), max(TILE, cues.shape[1])):
        skipped = None if exclude is None else exclude[part]
        start = everyone.new_zeros(len(cues[part])) if skipped is None else (skipped == 0).long()
        seen = mask if len(mask) == 1 else mask[part]
        best.append(challenge(cues[part], keys, start, everyone, skipped, seen))
    return torch.cat(best)


def challenge(
    cues: Tensor,
    keys: Tensor,
    holder: Tensor,
    rivals: Tensor,
    exclude: Tensor | None = None,
    mask: Tensor | None = None,
) -> Tensor:
    """For each cue, the nearest of keys[holder] and all keys[rivals]; the oldest of equals."""
    q = precise(cues)
    seen = torch.ones_like(q[:1]) if mask is None else precise(mask)
    for part in chunks(len(rivals), max(len(q), q.shape[1])):
        tile = rivals[part]
        barred = None if exclude is None else (exclude[:, None] == tile).to(q.device)
        cue, column = _shortlist(q, precise(keys[tile]), seen, barred).to(keys.device).nonzero().T
        # A comparison is as sharp as the holder is near, so the winner defends its title again.
        for _ in range(3):
            before, holder = holder, _duel(q, keys, seen, holder, cue, tile[column])
            if torch.equal(before, holder):
                break
    return holder


def _shortlist(q: Tensor, p: Tensor, seen: Tensor, barred: Tensor | None) -> Tensor:
    """[B, T] bool: the keys of a tile that a float64 product cannot tell from its best."""
    q, p = (q - p[0]) * seen, p - p[0]
    square = seen @ p.square().T
    score = q @ p.T - square / 2
    error = dot_error(q.shape[1], q.dtype) * (q.norm(dim=1, keepdim=True) * square.sqrt() + square)
    if not (score + error).isfinite().all():
        raise ValueError("The cues or patterns overflow float64 when squared. Rescale them.")
    if barred is not None:
        score = score.masked_fill(barred, -torch.inf)
    floor, leader = (score - error).max(1, keepdim=True)
    return (score + error > floor).scatter_(1, leader, floor > -torch.inf)


def _duel(
    q: Tensor, keys: Tensor, seen: Tensor, holder: Tensor, cue: Tensor, rival: Tensor
) -> Tensor:
    """Compare pairs by |q - p|² - |q - h|² = (p - h)·((p - q) + (h - q)), with h the holder."""
    row, parts = cue.to(q.device), []
    for part in chunks(len(cue), 4 * q.shape[1]):
        p, h, point = precise(keys[rival[part]]), precise(keys[holder[cue[part]]]), q[row[part]]
        weight = seen if len(seen) == 1 else seen[row[part]]
        parts.append(((p - h) * ((p - point) + (h - point)) * weight).sum(1))
    excess = torch.cat(parts)
    least = q.new_zeros(len(q)).scatter_reduce_(0, row, excess, "amin")
    best = (excess == least[row]).to(cue.device)
    defended = torch.where((least == 0).to(cue.device), holder, len(keys))
    return defended.scatter_reduce_(0, cue[best], rival[best], "amin")
