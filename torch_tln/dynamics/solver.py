"""A plain torchdiffeq solve with the caller's method and tolerances."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_tln._utils.numerics import has_float64, no_autocast
from torch_tln._utils.validation import one_of, positive

ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
ADAMS = ("explicit_adams", "implicit_adams")
FIXED = ("euler", "midpoint", "heun2", "heun3", "rk4", *ADAMS)

#: torchdiffeq's default order of 12 needs a step 160 times shorter than 4 does, and gains nothing
#: across the kinks of relu. Its four corrector iterations are too few for our tolerances.
ADAMS_OPTIONS = {"max_order": 4, "max_iters": 12}

Tensors = Tensor | tuple[Tensor, ...]
State = TypeVar("State", bound=Tensors)


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The settings of a solve by `torchdiffeq.odeint`.

    Wherever a `solver` is taken, a method's name or a dict of these fields will do as well.

    Args:
        method: One of torchdiffeq's methods. `"scipy_solver"` runs on the CPU and passes no
            gradient.
        rtol: The relative tolerance of an adaptive method.
        atol: The absolute tolerance of an adaptive method.
        horizon: How long a state is given to settle.
        options: torchdiffeq's options for the method. A fixed-step method takes its steps from
            `step_size` or `grid_constructor`, and without either a step that is stable for the
            network and the method. The Adams methods have `max_order` 4 unless it is set here.

    Raises:
        ValueError: If the method is unknown, or a number is out of range.

    Example:
        >>> from torch_tln import CSTLN, Solver
        >>> solver = Solver(method="rk4", horizon=10.0, options={"step_size": 0.05})
        >>> CSTLN(4).settle([0.0, 0.1, 0.9, 0.8], solver=solver).index
        tensor(2)
    """

    method: str = "dopri5"
    rtol: float = 1e-5
    atol: float = 1e-7
    horizon: float = 40.0
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        one_of("The solver's method", self.method, (*ADAPTIVE, *FIXED, "scipy_solver"))
        for name in ("rtol", "atol", "horizon"):
            positive(name, getattr(self, name))
        if not isinstance(self.options, Mapping):
            raise ValueError(f"The solver's options must be a dict, not {self.options!r}.")
        if (step := self.options.get("step_size")) is not None:
            positive("step_size", step.item() if isinstance(step, Tensor) else step)
        if self.method in ADAMS and "max_order" in self.options:
            one_of("max_order", self.options["max_order"], range(1, 13))

    @staticmethod
    def of(solver: SolverLike | None) -> Solver:
        """Make a `Solver` from any of the forms in which one can be given.

        Args:
            solver: A `Solver`, a method's name, a dict of its fields, or None for the defaults.

        Returns:
            The solver.

        Raises:
            ValueError: If it is none of these, or names an unknown field.
        """
        if solver is None or isinstance(solver, Solver):
            return solver or Solver()
        if isinstance(solver, str):
            return Solver(method=solver)
        if not isinstance(solver, Mapping):
            raise ValueError(f"solver must be a method's name, a dict or a Solver, not {solver!r}.")
        for name in solver:
            one_of("Each solver setting", name, [entry.name for entry in fields(Solver)])
        return Solver(**solver)

    def solve(
        self,
        vector_field: Callable[[Tensor, State], State],
        start: State,
        times: Tensor,
        *,
        stable_step: float | None,
        adjoint: bool = False,
    ) -> State:
        """Integrate any vector field with these settings.

        Args:
            vector_field: dx/dt as a function of `(t, x)`.
            start: The state at `times[0]`, as a tensor or a tuple of tensors.
            times: The times [T] at which the state is wanted.
            stable_step: A step at which Euler's method is stable. With None, a fixed-step method
                that has no step of its own steps from each time to the next.
            adjoint: Whether gradients come from `odeint_adjoint`. The field must then be a module.

        Returns:
            The states [T, *start.shape], or a tuple of them.

        Raises:
            ValueError: If a `grid_constructor` does not cover `times`.
            RuntimeError: If the solver gives up.
        """
        import torchdiffeq  # It imports SciPy, which would slow `import torch_tln` down.

        if isinstance(start, Tensor) and start.numel() == 0:
            return cast(State, start.expand(len(times), *start.shape))
        odeint = partial(
            torchdiffeq.odeint_adjoint if adjoint else torchdiffeq.odeint,
            method=self.method,
            rtol=self.rtol,
            atol=self.atol,
            options=self._options(times, stable_step),
        )
        with no_autocast(times.device):
            try:
                if self.method == "scipy_solver":
                    return _to_the_end(odeint, vector_field, start, times)
                return odeint(vector_field, start, times)
            except AssertionError as error:  # torchdiffeq raises this when it gives up.
                if self.method in FIXED and "grid_constructor" in self.options:
                    raise ValueError(
                        "grid_constructor(func, y0, t) must give a grid from t[0] to t[-1]."
                    ) from error
                raise RuntimeError(
                    f"The {self.method} solve failed ({str(error)[:80]}). The system is too stiff "
                    f"for rtol={self.rtol} and atol={self.atol}, or it diverges: loosen them, use "
                    "float64, or lengthen its shortest time constant."
                ) from error

    def _options(self, times: Tensor, stable_step: float | None) -> dict[str, Any]:
        """The caller's options, and our defaults for what they leave open."""
        options = {**(ADAMS_OPTIONS if self.method in ADAMS else {}), **self.options}
        if self.method in ADAPTIVE and not has_float64(times.device):
            options.setdefault("dtype", times.dtype)
        if self.method in FIXED and stable_step and options.get("grid_constructor") is None:
            share = _adams_share(int(options["max_order"]) - 1) if self.method in ADAMS else 1
            options.setdefault("step_size", share * stable_step)
        return options


def _adams_share(steps: int) -> float:
    """The longest stable step of Adams-Bashforth with k `steps`, as a share of Euler's.

    It is 1 / Σ 2ʲ γⱼ over j < k, with the method's coefficients γⱼ = 1 - Σ γᵢ / (j + 1 - i) over
    i < j. The implicit method starts each step from the same prediction.
    """
    gamma = [1.0]
    for j in range(1, steps):
        gamma.append(1 - sum(earlier / (j + 1 - i) for i, earlier in enumerate(gamma)))
    return 1 / sum(2**j * coefficient for j, coefficient in enumerate(gamma))


def _to_the_end(
    odeint: Callable[..., Tensor],
    vector_field: Callable[[Tensor, State], State],
    start: State,
    times: Tensor,
) -> State:
    """A SciPy solve that fails as torchdiffeq's own do, with an AssertionError.

    When SciPy gives up, torchdiffeq returns the path so far, and LSODA may never return from a
    state that has overflowed. A tuple is joined here, because a short path cannot be split.
    """
    parts = _parts(start)

    def split(flat: Tensor) -> State:
        pieces = zip(flat.split([part.numel() for part in parts], -1), parts, strict=True)
        shaped = tuple(piece.reshape((*flat.shape[:-1], *part.shape)) for piece, part in pieces)
        return cast(State, shaped[0] if isinstance(start, Tensor) else shaped)

    def joined(state: State) -> Tensor:
        return torch.cat([part.flatten() for part in _parts(state)])

    def finite_field(t: Tensor, flat: Tensor) -> Tensor:
        change = joined(vector_field(t, split(flat)))
        if not change.isfinite().all():
            raise AssertionError(f"non-finite values at t = {t:.3g}")
        return change

    path = odeint(finite_field, joined(start), times)
    if len(path) < len(times):
        raise AssertionError(f"SciPy stopped before t = {times[len(path)]:.3g}")
    return split(path)


def _parts(state: Tensors) -> tuple[Tensor, ...]:
    return (state,) if isinstance(state, Tensor) else state


SolverLike = str | Mapping[str, Any] | Solver
