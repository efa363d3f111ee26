"""The chain-structured threshold-linear network."""

from functools import partial

import torch
from torch import Tensor

from torch_tln._utils.numerics import compute_dtype
from torch_tln._utils.torch_compat import buffer_registry, in_transform
from torch_tln._utils.tracing import is_abstract, refuse_tracing, rowwise, uncompiled
from torch_tln._utils.validation import Data, as_tensor, positive_int
from torch_tln.dynamics import polytopes, settling, stepping
from torch_tln.dynamics.basins import known_attractor
from torch_tln.dynamics.chain import Chain
from torch_tln.dynamics.settling import Settled, Status
from torch_tln.dynamics.solver import Solver, SolverLike
from torch_tln.dynamics.tln import Network


class CSTLN(Network):
    """A chain of `n` neurons with n - 1 attractors: attractor m has neurons m and m + 1 active.

    It holds no matrix, and one evaluation costs O(n). Its parameters are not trainable; for that,
    build `TLN(chain.weight, chain.bias, trainable=True)`.
    """

    _like: Tensor

    def __init__(
        self,
        n: int,
        *,
        epsilon: float = 0.9,
        delta: float = 2.0,
        c: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.n = positive_int("n", n)
        self.chain = Chain(epsilon, delta, c)
        # Holds no data: it follows `.to()`, so that closed forms come in that device and dtype.
        self.register_buffer("_like", torch.zeros((), device=device, dtype=dtype), persistent=False)

    def take_after(self, tensor: Tensor) -> None:
        """Take this tensor's device and dtype. A memory does so, and its chain has no buffer."""
        buffer_registry(self).pop("_like", None)
        self.__dict__["_like"] = tensor.new_zeros(())

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        """W as a dense [n, n] matrix, built on request."""
        return self.chain.couple(torch.diag(torch.ones_like(self.bias)))

    @property
    def bias(self) -> Tensor:  # type: ignore[override]
        return self._like.new_full((self.n,), self.chain.c, dtype=compute_dtype(self._like.dtype))

    @property
    def stable_step(self) -> float:
        return min(0.05, 1 / ((1 + self.chain.delta) * self.n))

    def drive(self, x: Tensor) -> Tensor:
        self._check_width(x)
        return self.chain.couple(x) + self.chain.c

    def attractors(self, index: Data | int | None = None) -> Tensor:
        """The states [..., n] of the attractors `index` [...]; by default all n - 1 (Lemma 1)."""
        return self._place(index, (self.chain.rate,) * 2)

    def saddles(self, index: Data | int | None = None) -> Tensor:
        """The saddles [..., n] between attractors `index` and `index + 1`, or all (Lemma 2)."""
        return self._place(index, self.chain.saddle_rates)

    def in_polytope(self, x: Tensor, centre: Tensor | int) -> Tensor:
        """Whether each state [..., n] is in the invariant polytope of neuron `centre` [...]."""
        self.chain.require_polytopes("in_polytope")
        neuron = indices("centre", centre, 0, self.n - 1, x.device)
        return (polytopes.slacks(self.chain, self.drive(x), neuron) >= 0).all(-1)

    @uncompiled
    def settle(self, start: Data, *, solver: SolverLike | None = None) -> Settled:
        """Where the states [..., n] end. Not differentiable: the end is piecewise constant.

        A state is followed only until its attractor is certain. With `solver`, torchdiffeq
        integrates the whole batch to the solver's horizon instead.
        """
        if self.n < 2:
            raise ValueError("A chain of one neuron has no attractor to settle on; use n >= 2.")
        refuse_tracing()
        if in_transform():  # The batch goes in as a single row, and `vmap` may add more.
            whole = start if isinstance(start, Tensor) else self.checked(start)
            parts = rowwise(partial(self.settle, solver=solver), whole[None])
            return Settled(*(part[0] for part in parts))
        state = self.checked(start).detach()
        lead, state = state.shape[:-1], state.reshape(-1, self.n)
        if solver is None:
            ends, last = settling.follow(
                self.chain, self.drive(stepping.clip_scale(self.chain, state))
            )
        else:
            times = [0, Solver.of(solver).horizon]
            last = self.drive(self.trajectory(state, times, solver=solver)[-1])
            ends = known_attractor(self.chain, last)
            resting = stepping.at_rest(self.chain, stepping.velocity(self.chain, last))
            ends = torch.where((ends < 0) & resting, stepping.RESTING, ends)
        index = ends.clamp(min=-1)
        status = torch.where(ends == stepping.RESTING, Status.SADDLE.value, Status.UNDECIDED.value)
        status = torch.where(ends >= 0, Status.ATTRACTOR.value, status)
        end = bumps(index, (self.chain.rate,) * 2, self.n, state.dtype)
        end = torch.where(ends[:, None] >= 0, end, last.relu())
        return Settled(end.reshape(*lead, self.n), index.reshape(lead), status.reshape(lead))

    def _place(self, index: Data | int | None, rates: tuple[float, ...]) -> Tensor:
        count, device = max(0, self.n - len(rates) + 1), self._like.device
        if index is None:
            first = torch.arange(count, device=device)
        else:
            first = indices("index", index, 0, count - 1, device)
        return bumps(first, rates, self.n, compute_dtype(self._like.dtype))

    def extra_repr(self) -> str:
        chain = self.chain
        return f"n={self.n}, epsilon={chain.epsilon}, delta={chain.delta}, c={chain.c}"


def bumps(first: Tensor, rates: tuple[float, ...], n: int, dtype: torch.dtype) -> Tensor:
    """States [..., n] that hold `rates` from neuron `first` [...] on, and zero elsewhere."""
    offset = torch.arange(n, device=first.device) - first[..., None]
    state = torch.zeros_like(offset, dtype=dtype)
    for position, rate in enumerate(rates):
        state = state.masked_fill(offset == position, rate)
    return state


def indices(name: str, index: Data | int, low: int, high: int, device: torch.device) -> Tensor:
    tensor = as_tensor(name, index)
    outside = not is_abstract(tensor) and ((tensor < low) | (tensor > high)).any()
    if tensor.is_floating_point() or outside:
        raise ValueError(f"{name} must hold integers from {low} to {high}.")
    return tensor.long().to(device)
