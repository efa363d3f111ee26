"""The search without a branch on the data, for exported graphs of memories and layers."""

import torch
from torch import Tensor

from torch_tln.search.metric import Metric


def traceable_search(
    metric: Metric,
    cues: Tensor,
    tiles: list[tuple[Tensor, Tensor | None]],
    centre: Tensor,
    k: int,
    mask: Tensor | None = None,
) -> Tensor:
    """The rows [..., B, k] of the nearest keys, or -1 where they run out.

    Every key is scored in the dtype of the points `cues` [..., B, d], which should be float64.
    There is no re-ranking, so the first wins of the keys that those scores cannot tell apart.
    Each of the `tiles` has the points [..., T, d] of some keys, and a mask of those to ignore.
    """
    best, start = [], 0
    for points, hidden in tiles:
        value, cue_squares, key_squares = metric.scores(cues, points.to(cues.dtype), mask, centre)
        error = 4 * torch.finfo(cues.dtype).eps * ((cue_squares * key_squares).sqrt() + key_squares)
        error = error.masked_fill(error.isinf(), 0)
        value = value if hidden is None else value.masked_fill(hidden, -torch.inf)
        rows = _first_of_best(value, error, k)
        best.append((rows.where(rows < 0, rows + start), *_at(rows, value, error)))
        start += points.shape[-2]
    if len(best) == 1:
        return best[0][0]
    rows, value, error = (torch.cat(parts, -1) for parts in zip(*best, strict=True))
    places = _first_of_best(value.masked_fill(rows < 0, -torch.inf), error, k)
    return _at(places, rows)[0].masked_fill(places < 0, -1)


def _first_of_best(value: Tensor, error: Tensor, k: int) -> Tensor:
    columns, found = torch.arange(value.shape[-1], device=value.device), []
    for _ in range(k):
        floor = (value - error).max(-1, keepdim=True).values
        column = (value + error >= floor).int().argmax(-1, keepdim=True)
        found.append(column.masked_fill(floor == -torch.inf, -1))
        value = value.masked_fill(columns == column, -torch.inf)
    return torch.cat(found, -1)


def _at(columns: Tensor, *tables: Tensor) -> list[Tensor]:
    return [table.gather(-1, columns.clamp(min=0)) for table in tables]
