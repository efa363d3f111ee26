"""Runs the CUDA kernel on CPU tensors, in Triton's interpreter.

Triton chooses between compiling and interpreting when it is imported, so this takes a process of
its own. Tensors travel as NumPy arrays, which need no shared memory.
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from unittest.mock import patch

import torch

from torch_tln import CSTLN
from torch_tln.dynamics import settling, stepping


def process():
    return ProcessPoolExecutor(1, get_context("spawn"), _prepare)


def _prepare():
    os.environ["TRITON_INTERPRET"] = "1"
    torch.set_num_threads(1)
    # NumPy warns of the overflows and NaNs that the kernel computes and then masks.
    warnings.filterwarnings("ignore", module="triton")


def at_most(steps):
    """Limits the steps of every form, unless `steps` is None."""
    return (
        nullcontext() if steps is None else patch.object(stepping, "max_steps", return_value=steps)
    )


def launch(kernel, chain, product, bias, steps):
    """The outcomes and the last drives from a module of kernels."""
    constants, last = settling.kernel_constants(chain, product.dtype), torch.zeros_like(product)
    steps = stepping.max_steps(chain, len(bias)) if steps is None else steps
    return kernel.settle(constants, product, bias, steps, last), last


def integrate(chain, product, bias, steps):
    """The interpreter's time goes by programs and not by entries, so the tile is made large."""
    from torch_tln.kernels import settle_cuda

    product, bias = torch.from_numpy(product), torch.from_numpy(bias)
    tile = 2 ** (sum((size - 1).bit_length() for size in product.shape))
    with patch.object(settle_cuda, "TILE", tile):
        return [part.numpy() for part in launch(settle_cuda, chain, product, bias, steps)]


def settle(start):
    """The attractors by `CSTLN.settle` as if on a GPU, and the number of launches."""
    from torch_tln.kernels import settle_cuda

    with (
        patch.object(settling, "_on_cpu", settling._on_cuda),
        patch.object(settle_cuda, "TILE", 256),
        patch.object(settle_cuda, "settle", wraps=settle_cuda.settle) as calls,
    ):
        return CSTLN(start.shape[1]).settle(torch.from_numpy(start)).index.numpy(), calls.call_count
