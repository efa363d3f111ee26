"""One presentation: the trigger, a controller and the network, integrated together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_tln.control.inference import Auxiliary, InferenceController, Steer, adapt, warm_up
from torch_tln.control.learning import LearningController
from torch_tln.control.trigger import Trigger, is_latched
from torch_tln.dynamics import CSTLN, Solver
from torch_tln.dynamics.solver import ADAPTIVE

#: Time between two recorded states.
INTERVAL = 0.25
#: Steps allowed between two of them before a solve counts as too stiff.
MAX_STEPS = 3000

#: The trigger's input s [B] as a function of the states [B, n].
Similarity = Callable[[Tensor], Tensor | float]


class Episode(NamedTuple):
    """`state` [T, B, n] and `gate` [T, B], and the attractor `position` [B] reached or -1.

    `miss` [B] is the distance from the target when the controller let go.
    """

    state: Tensor
    gate: Tensor
    position: Tensor
    miss: Tensor


def forced(state: Tensor) -> float:
    """A complete mismatch, for moves that the loop makes of its own accord."""
    return -1.0


@dataclass(frozen=True)
class Presenter:
    """Runs one pulse from a reset trigger, then lets go and settles."""

    trigger: Trigger
    learning: LearningController
    inference: InferenceController
    solver: Solver

    def push(
        self,
        network: CSTLN,
        start: Tensor,
        attractor: int,
        similarity: Similarity,
        generator: torch.Generator | None,
    ) -> Episode:
        """One pulse of the learning controller, from `start` [B, n] at `attractor`."""
        plan = self.learning.plan(network, attractor, self.trigger.span, generator=generator)
        control = partial(self._field, self.learning, plan, similarity)
        path = self._solve(
            network, control, _with_reset_trigger(start), self._times(start), self.learning
        )
        return self._finish(network, path, None)

    def steer(
        self, network: CSTLN, start: Tensor, target: Tensor, similarity: Similarity
    ) -> Episode:
        """One pulse of the inference controller, from `start` [B, n] towards `target` [B, n]."""
        inference, joint, times = self.inference, _with_reset_trigger(start), self._times(start)
        control = partial(self._field, inference)
        if not warm_up(inference):
            plan = inference.plan(network, target)
            path = self._solve(network, partial(control, plan, similarity), joint, times, inference)
            return self._finish(network, path, target)

        def adapting(t: Tensor, parts: Any) -> tuple[Tensor, ...]:
            auxiliary = Auxiliary(*parts[1:])
            moving = control(Steer(network, target, auxiliary.k), similarity, t, parts[0])
            return moving, *adapt(inference, network, target, auxiliary)

        inference.require_size(network.n)
        early = min(len(times) - 2, int(warm_up(inference) / INTERVAL) + 1)
        parts = (joint, *Auxiliary.zero(target))
        head = self._solve(network, adapting, parts, times[: early + 1], inference)
        held = partial(control, Steer(network, target, Auxiliary(*head[1:]).k[-1]), similarity)
        tail = self._solve(network, held, head[0][-1], times[early:], inference)
        return self._finish(network, torch.cat([head[0][:-1], tail]), target)

    def rest(self, network: CSTLN, state: Tensor) -> Episode:
        """A presentation in which the trigger stays silent and the network runs free."""
        path = network.trajectory(state, self._times(state), solver=self.solver)
        return self._finish(network, _with_reset_trigger(path), None)

    def _times(self, like: Tensor) -> Tensor:
        count = int(self.trigger.span / INTERVAL) + 2
        return INTERVAL * torch.arange(count, dtype=like.dtype, device=like.device)

    def _field(
        self,
        controller: Callable[..., Tensor],
        plan: Any,
        similarity: Similarity,
        t: Tensor,
        joint: Tensor,
    ) -> Tensor:
        """The joint state is [B, n + 3]: the network's, then the trigger's."""
        x, z = joint[:, :-3], joint[:, -3:]
        gate = self._gate(z, steering=controller is self.inference)
        # Decoding is most of the cost, and a latched trigger does not depend on its result.
        s = forced(x) if is_latched(self.trigger, z).all() else similarity(x)
        return torch.cat([controller(t, x, plan, gate[:, None]), self.trigger(t, z, s)], 1)

    def _gate(self, z: Tensor, steering: bool) -> Tensor:
        """Steering stops outright at T = H: fading feedback would drag a far target sideways."""
        gate = z[..., 2].clamp(0, 1)
        return gate * (z[..., 1] < self.trigger.duration) if steering else gate

    def _solve(self, network: CSTLN, field: Any, start: Any, times: Tensor, controller: Any) -> Any:
        solver = self.solver
        if solver.method in ADAPTIVE:
            options = {"max_num_steps": MAX_STEPS, "norm": _max_norm, **solver.options}
            solver = replace(solver, options=options)
        advice = f"Check the time constants and gains of {controller} and {self.trigger}."
        try:
            path = solver.solve(field, start, times, stable_step=min(0.01, network.stable_step))
        except RuntimeError as error:
            raise RuntimeError(f"{error} {advice}") from error
        if not path[-1].isfinite().all():
            raise RuntimeError(f"The {solver.method} solve diverged; use a smaller step. {advice}")
        return path

    def _finish(self, network: CSTLN, path: Tensor, target: Tensor | None) -> Episode:
        state, z = path[..., :-3], path[..., -3:]
        settled = network.settle(state[-1])
        miss = torch.full_like(state[0, :, 0], torch.nan)
        if target is not None:
            release = (z[..., 1] < self.trigger.duration).sum(0) - 1
            miss = (state - target).norm(dim=-1).gather(0, release[None])[0]
        gate = torch.cat(
            [self._gate(z, steering=target is not None), torch.zeros_like(z[:1, :, 0])]
        )
        return Episode(torch.cat([state, settled.state[None]]), gate, settled.index, miss)


def _with_reset_trigger(state: Tensor) -> Tensor:
    return torch.nn.functional.pad(state, (0, 3))


def _max_norm(errors: Tensor | tuple[Tensor, ...]) -> Tensor:
    """The step's error as a maximum; the default mean would let a batch hide one cue's error."""
    parts = errors if isinstance(errors, tuple) else (errors,)
    return torch.stack([part.abs().max() for part in parts]).max()
