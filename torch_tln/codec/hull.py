"""Which patterns a plane can cut off from all the others. The rest are mixtures of others."""

import numpy as np
import torch
from torch import Tensor

from torch_tln._utils.numerics import to_float64, unit
from torch_tln.codec.span import Span

#: A pattern whose gap is below the first share of its limit counts as a mixture. Up to the second,
#: it does if rounding the pattern could have opened that gap.
THIN = 1e-3, 0.1


def gaps(span: Span, index: Tensor, normals: Tensor) -> Tensor:
    """How far each of points[index] leads all the others along its unit normal [k, r]."""
    heights = normals @ span.points.T
    own = heights.gather(1, index[:, None])[:, 0]
    return own - heights.scatter(1, index[:, None], -torch.inf).amax(1)


def outward_normals(span: Span, index: Tensor) -> Tensor:
    """For each of points[index], a unit normal [k, r] along which it leads, if there is one.

    Of the directions from the other points to this one, it is the shortest convex combination.
    That is one non-negative least-squares problem, with a last equation that keeps the sum of the
    weights away from zero.
    """
    from scipy.optimize import nnls

    points, normals = span.points.cpu(), []
    target = np.append(np.zeros(points.shape[1]), 1)
    for m in index.tolist():
        away = unit(points[m] - torch.cat([points[:m], points[m + 1 :]])).T.numpy()
        system = np.vstack([away, np.ones(away.shape[1])])
        normals.append(torch.from_numpy(away @ nnls(system, target, maxiter=30 * len(points))[0]))
    return unit(torch.stack(normals)).to(span.points.device)


def find_mixture(span: Span, keys: Tensor) -> int | None:
    """The row of a key that is a weighted mean of others, if there is one."""
    rounding = torch.finfo(keys.dtype).eps * to_float64(keys).norm(dim=1) / span.unit
    needed = rounding.clamp(THIN[0] * span.limit, THIN[1] * span.limit)
    # After whitening, a key's own direction clears all independent keys and most others.
    own = torch.arange(len(span), device=needed.device)
    doubtful = own[gaps(span, own, unit(span.modes / span.lengths)) <= needed]
    for row in doubtful[span.modes[doubtful].norm(dim=1).argsort(stable=True)][:, None]:
        if gaps(span, row, outward_normals(span, row)) <= needed[row]:
            return int(row)
    return None
