"""Steps of a sum and of a maximum that let LLVM vectorise the loop around them.

Only these steps may be reordered. The rest of a kernel that calls them keeps IEEE arithmetic.
"""

from torch_tln.kernels.jit import helper


@helper(fastmath={"reassoc", "nsz"})
def plus(total: float, term: float) -> float:
    """A sum that may be taken in any order."""
    return total + term


@helper(fastmath={"nnan", "nsz"})
def larger(first: float, second: float) -> float:
    """A maximum of numbers that are not NaN."""
    return first if first > second else second
