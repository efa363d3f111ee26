"""A plain torchdiffeq solve with the caller's method and tolerances."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from torch_tln._inputs import one_of, positive
from torch_tln._numerics import has_float64, no_autocast

ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
FIXED = ("euler", "midpoint", "heun2", "heun3", "rk4", "explicit_adams", "implicit_adams")


@dataclass(frozen=True, kw_only=True)
class Solver:
    """What to hand to `torchdiffeq.odeint`.

    `horizon` is how long a state is given to settle. A fixed-step method takes its step from
    `options={"step_size": ...}`, and without one a step that is stable for the network.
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

    @staticmethod
    def of(solver: "SolverLike | None") -> "Solver":
        """From a method's name, a mapping of the fields above, or None for the defaults."""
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
        vector_field: Callable[[Tensor, Any], Any],
        start: Any,
        times: Tensor,
        *,
        stable_step: float | None,
        adjoint: bool = False,
    ) -> Any:
        """The states [T, *start.shape] at `times` [T], for a tensor or for each of a tuple.

        Without a `stable_step`, a fixed-step method steps from each time to the next.
        """
        import torchdiffeq  # It imports SciPy, which would slow `import torch_tln` down.

        options = dict(self.options)
        if self.method in FIXED:
            options.setdefault("step_size", stable_step)
        elif self.method in ADAPTIVE and not has_float64(times.device):
            options.setdefault("dtype", times.dtype)
        if isinstance(start, Tensor) and start.numel() == 0:
            return start.expand(len(times), *start.shape)
        odeint = torchdiffeq.odeint_adjoint if adjoint else torchdiffeq.odeint
        tolerances = {"rtol": self.rtol, "atol": self.atol}
        try:
            with no_autocast(times.device):
                return odeint(
                    vector_field, start, times, method=self.method, options=options, **tolerances
                )
        except AssertionError as error:  # torchdiffeq's way to say that it gave up
            raise RuntimeError(
                f"The {self.method} solve failed ({str(error)[:80]}). The system is too stiff for "
                f"rtol={self.rtol} and atol={self.atol}, or it diverges: loosen them, use float64, "
                "or lengthen its shortest time constant."
            ) from error


SolverLike = str | Mapping[str, Any] | Solver
