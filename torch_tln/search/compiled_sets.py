"""The usual case of `sets` on the CPU, with kernels in place of its many small operations.

Each function gives None where it does not apply, or where a cue needs the care of the PyTorch form.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_tln import kernels
from torch_tln._utils.numerics import dot_error, is_accelerator
from torch_tln.kernels import jit

#: Searches with fewer scores than this never load the compiler.
COMPILED_FROM = 1 << 13
#: About the seconds that the kernels save: `centre` for each call, and `winners` for each score.
SAVED_PER_CALL, SAVED_PER_SCORE = 1e-4, 4e-9
#: Entries that are worth another thread.
GRAIN = 1 << 18


class Search(NamedTuple):
    """A finished search: each set's `centre` [b, d], and what is measured from it.

    Those are the `cues` [b, l, d], the `keys` [b, M, d], the `scores` [b, l, M], the cues'
    `lengths` [b, l] and the keys' `squares` [b, M]. The winners are `found` [b, l].
    """

    centre: np.ndarray
    cues: np.ndarray
    keys: np.ndarray
    scores: np.ndarray
    lengths: np.ndarray
    squares: np.ndarray
    found: np.ndarray


def unmasked(cues: Tensor, keys: Tensor) -> Search | None:
    """The whole search for cues [b, l, d] in keys [b, M, d]. Call it with exact products."""
    if not (suits(cues, keys) and is_worthwhile("set_search", SAVED_PER_CALL)):
        return None
    return kernels.run("set_search", lambda loops: _unmasked(loops, cues, keys))


def winners(
    cues: Tensor, keys: Tensor, scores: Tensor, lengths: Tensor, squares: Tensor
) -> Tensor | None:
    """The rows [b, l], from the parts of a `Search` that PyTorch has computed."""
    if not (suits(cues, keys) and is_worthwhile("set_search", SAVED_PER_SCORE * scores.numel())):
        return None
    arrays = [jit.array(part) for part in (cues, keys, scores, lengths, squares)]
    found = kernels.run("set_search", lambda loops: _winners(loops, *arrays))
    return None if found is None else torch.from_numpy(found)


def is_worthwhile(name: str, seconds: float) -> bool:
    """`kernels.is_worthwhile`, except that a layer loads its kernels at once if it must not change.

    The kernels save other tensors for the backward pass, which a checkpoint would refuse when it
    repeats a call. They also round the gradient differently, and when they would take over depends
    on the state of Numba's cache, which a deterministic run must not.
    """
    if kernels.is_worthwhile(name, seconds):
        return True
    must_not_change = torch.are_deterministic_algorithms_enabled() or _has_saved_tensors_hooks()
    return must_not_change and kernels.load(name) is not None


def _has_saved_tensors_hooks() -> bool:
    """True within a checkpoint. PyTorch refuses to disable such hooks while there are any."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("Saved tensors hooks are active."):
            return False
    except RuntimeError:
        return True


def suits(cues: Tensor, keys: Tensor) -> bool:
    """Whether the kernels take cues [b, l, d] and keys [b, M, d]."""
    count = cues.shape[0] * cues.shape[1] * keys.shape[1]
    if count < COMPILED_FROM or cues.dtype != torch.float32:
        return False
    return not (is_accelerator(cues.device) or is_accelerator(keys.device))


def _unmasked(loops: ModuleType, cues: Tensor, keys: Tensor) -> Search | None:
    raw, (count, length, size) = (jit.array(cues), jit.array(keys)), cues.shape
    shapes = (count, size), raw[0].shape, raw[1].shape, (count, length), raw[1].shape[:2]
    centre, q, p, lengths, squares = (np.empty(shape, np.float32) for shape in shapes)
    _by_sets(loops.centre, (*raw, centre, q, p, lengths, squares), q.size + p.size)
    product = torch.bmm(torch.from_numpy(q), torch.from_numpy(p).mT)
    scores = product.sub_(torch.from_numpy(squares[:, None]), alpha=0.5).numpy()
    found = _winners(loops, *raw, scores, lengths, squares)
    return None if found is None else Search(centre, q, p, scores, lengths, squares, found)


def _winners(loops: ModuleType, *parts: np.ndarray) -> np.ndarray | None:
    cues, _, scores, *_ = parts
    found, gamma = np.empty(cues.shape[:2], np.int64), dot_error(cues.shape[2], torch.float32)
    return found if all(_by_sets(loops.winners, (*parts, found), scores.size, gamma)) else None


def _by_sets(
    kernel: Callable[..., object], arrays: tuple[np.ndarray, ...], entries: int, *numbers: float
) -> list[object]:
    """Share the sets, which are the arrays' first dimension, among the threads."""
    if entries < 2 * GRAIN:
        return [kernel(*arrays, *numbers)]
    results, count = [], len(arrays[0])

    def some(start: int, stop: int) -> None:
        results.append(kernel(*(array[start:stop] for array in arrays), *numbers))

    jit.in_parallel(some, count, -(-GRAIN * count // entries))
    return results
