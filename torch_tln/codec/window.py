"""The pseudo-inverse of a full memory, whose oldest pattern leaves with every new one."""

import math

import torch
from torch import Tensor

from torch_tln.codec.factor import Factor
from torch_tln.dynamics import Chain


class Window:
    """Keeps a `Factor` of all keys but the *front*, the oldest √M or so, which leave next.

    Taking a pattern out of a factor would leave its round-off behind, and a new factor costs
    O(M² d). So the front never enters this one. It is put before the others anew for each `drive`,
    and the factor is built again only when the front has run out. Nothing here depends on a key
    that is gone, and a store costs O(M √M d) on average.
    """

    def __init__(self, chain: Chain, keys: Tensor) -> None:
        self._reach = math.isqrt(2 * len(keys))
        self._held = keys[self._reach :].clone()
        self._factor = Factor(chain, self._held)

    def drive(self, keys: Tensor) -> Tensor | None:
        """A [n, d], or None unless `keys` are some front, the factor's keys, and any new ones."""
        held = self._held
        first = (keys[: self._reach + 1] == held[0]).all(1).nonzero()
        if len(first) == 0 or self._factor.count != len(held):
            return None
        front, rest = keys[: int(first[0])], keys[int(first[0]) :]
        if not torch.equal(rest[: len(held)], held):
            return None
        self._factor.extend(rest[len(held) :])
        self._held = rest.clone()
        return self._factor.drive_behind(front)
