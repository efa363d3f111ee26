"""The closed loop."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_tln._utils import validation
from torch_tln._utils.numerics import chunks, cosine
from torch_tln._utils.precision import detached_mode
from torch_tln._utils.validation import Batch, Data
from torch_tln.codec import Decoder
from torch_tln.control.familiarity import Verdict, judged
from torch_tln.control.inference import InferenceController
from torch_tln.control.learning import LearningController
from torch_tln.control.presentation import Episode, Presenter, Similarity, forced
from torch_tln.control.trace import Recorder, Trace, times
from torch_tln.control.trigger import Trigger
from torch_tln.dynamics import CSTLN, Solver
from torch_tln.dynamics.solver import SolverLike
from torch_tln.memory import AssociativeMemory
from torch_tln.memory.labels import Labels
from torch_tln.memory.layout import require_finite_cues
from torch_tln.memory.queries import require_patterns
from torch_tln.memory.table import Rows


class _Lesson(NamedTuple):
    """The patterns `given` to `learn`, the memory before it, and which of their rows to store."""

    batch: Batch
    given: Rows
    ids: Tensor
    keys: Tensor
    values: Tensor
    verdicts: list[Verdict]
    to_store: list[int]


class ClosedLoop(nn.Module):
    """The paper's Algorithm 1: controllers move one persistent `state` between the attractors.

    It builds the same memory as `store` and nearly always recalls what `recall` does, thousands of
    times more slowly, and the certificates do not cover it. Use it to study the dynamics.

    Args:
        memory: The memory to fill and to recall from.
        trigger, learning, inference: The modules of `torch_tln.control`; by default new ones.
        generator: The source of the learning controller's noise.
        max_pulses: How often a transition is tried before it is given up.
        solver: The torchdiffeq method and tolerances.
        progress: Whether a long run shows a progress bar.

    Raises:
        ValueError: If `max_pulses` or `solver` is not valid.

    Example:
        >>> import torch
        >>> from torch_tln import AssociativeMemory, ClosedLoop
        >>> loop = ClosedLoop(AssociativeMemory(4))
        >>> loop.learn(torch.eye(4)[:2]).stored
        tensor([True, True])
        >>> loop.infer([0.9, 0.1, 0.0, 0.1]).index
        tensor(0)
    """

    def __init__(
        self,
        memory: AssociativeMemory,
        *,
        trigger: Trigger | None = None,
        learning: LearningController | None = None,
        inference: InferenceController | None = None,
        generator: torch.Generator | None = None,
        max_pulses: int = 20,
        solver: SolverLike | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__()
        self.memory = memory
        self.trigger = trigger or Trigger()
        self.learning = learning or LearningController()
        self.inference = inference or InferenceController()
        self.generator, self.progress = generator, progress
        self.max_pulses = validation.positive_int("max_pulses", max_pulses)
        self.solver = Solver.of(solver or Solver(method="bosh3", rtol=1e-4, atol=1e-4))
        self._state: Tensor | None = None

    @property
    def state(self) -> Tensor:
        """The latent state [n]; the last attractor at first, or if the chain's length changed."""
        network = self.memory.network
        if self._state is not None and len(self._state) == network.n:
            return self._state.to(network.bias)
        return network.attractors(network.n - 2) if len(self.memory) else network.bias

    @state.setter
    def state(self, state: Data) -> None:
        checked = self.memory.network.checked(state)
        if checked.ndim != 1:
            raise ValueError(f"The loop has one state, [n], not {tuple(checked.shape)}.")
        self._state = checked.detach().clone()

    def learn(
        self, patterns: Data, values: Data | None = None, *, labels: Labels | None = None
    ) -> Trace:
        """Present patterns one after another, and store each novel one once its transition is made.

        A pattern is familiar, and is not stored, if the trigger finds it similar to a stored one.
        While a process group is up this is collective, as `store` is.

        Args:
            patterns: [..., *shape].
            values: [..., *value_shape], if the memory has a `value_shape`.
            labels: Integers or strings: one for each pattern, or one for all.

        Returns:
            A `Trace` of the one state, with an entry [...] per pattern.

        Raises:
            ValueError: For anything that `store` would refuse. Nothing is presented then.
            RuntimeError: If a transition fails. The patterns before it are stored.
        """
        memory = self.memory
        with detached_mode(memory.device):
            batch, given, ids, keys, old_values, verdicts, new = self._plan(
                patterns, values, labels
            )
            self._state = self.state
            recorder, keys, pulses = Recorder(self._state), torch.cat([keys, batch.rows]), []
            try:
                for row, verdict in enumerate(self._bar(verdicts, "learn")):
                    novel = batch.rows[row] if verdict.novel else None
                    pulses.append(self._present(keys[verdict.stored], novel, recorder))
            finally:  # The patterns whose transitions were made are stored, whatever came after.
                rows = [row for row in new if row < len(pulses)]
                made, form = given.select(rows), (len(rows), *memory._state.layout.value_form)
                shaped = None if made.values is None else made.values.reshape(form)
                stored = memory.store(made.keys, shaped, labels=made.labels)
            new_ids = ids.new_empty(len(verdicts))
            new_ids[rows] = stored
            source, counts = [verdict.source for verdict in verdicts], ids.new_tensor(pulses)
            new_values = given.keys if given.values is None else given.values
            answer = torch.cat([ids, new_ids])[source], torch.cat([old_values, new_values])[source]
            miss = torch.full_like(counts, torch.nan, dtype=recorder.gates[0].dtype)
            return self._trace(*recorder.joined(), batch, *answer, counts > 0, counts, miss)

    def infer(self, cues: Data) -> Trace:
        """Encode, steer to the target, let go, settle and decode.

        The cues run side by side, each from the current state. The last one's end is the new state.

        Args:
            cues: [..., *shape].

        Returns:
            A `Trace` with a state [T, ..., n] for each cue.

        Raises:
            ValueError: If the memory is empty or too large for the controller, or a cue is bad.
            RuntimeError: If the solve fails.
        """
        memory = self.memory
        with self._reading(cues) as batch:
            episode = self._infer(batch.rows)
            steps, none = len(episode.state), torch.zeros_like(episode.position)
            state = episode.state.reshape(steps, *batch.lead, memory.network.n)
            gate = episode.gate.reshape(steps, *batch.lead)
            answer = self._read(episode.position)
            return self._trace(state, gate, batch, *answer, none > 0, none, episode.miss)

    def replay(self, cue: Data, steps: int) -> Trace:
        """Recall one cue, then walk `steps` attractors on: `steps + 1` patterns in stored order.

        Args:
            cue: One cue, [*shape].
            steps: How many later patterns to visit.

        Returns:
            A `Trace` of the one state, with an entry [steps + 1] per pattern.

        Raises:
            ValueError: If the cue recalls nothing, or fewer than `steps` patterns follow it.
            RuntimeError: If a solve or a transition fails.
        """
        memory = self.memory
        if steps != 0:
            validation.positive_int("steps, unless it is 0,", steps)
        with self._reading(cue) as batch:
            if len(batch.rows) != 1:
                raise ValueError(
                    f"replay follows one cue, not {len(batch.rows)}. Call it for each."
                )
            before = self.state
            recorder, episode = Recorder(before), self._infer(batch.rows)
            first = int(episode.position)
            if not 0 <= first < len(memory) - steps:
                self._state = before
                raise ValueError(
                    "This cue reaches no stored pattern, so there is nowhere to start."
                    if first < 0
                    else f"Only {len(memory) - 1 - first} patterns follow this one. Lower `steps`."
                )
            recorder.add(episode)
            pulses = [0] + [
                self._advance(memory.network, position, forced, recorder)
                for position in self._bar(range(first, first + steps), "replay")
            ]
            counts = memory.ids.new_tensor(pulses)
            answer = self._read(first + torch.arange(steps + 1, device=memory.device))
            miss = nn.functional.pad(episode.miss, (0, steps), value=torch.nan)
            batch = batch._replace(lead=(steps + 1,))
            return self._trace(*recorder.joined(), batch, *answer, counts < 0, counts, miss)

    @property
    def _presenter(self) -> Presenter:
        return Presenter(self.trigger, self.learning, self.inference, self.solver)

    @contextmanager
    def _reading(self, cues: Data) -> Iterator[Batch]:
        state = self.memory._state_to_change()
        with state.read(), detached_mode(state.layout.device):
            require_patterns(state.table)
            batch = state.layout.cues(cues)
            require_finite_cues(batch.rows)
            yield batch

    def _plan(self, patterns: Data, values: Data | None, labels: Labels | None) -> _Lesson:
        """Judge each pattern, and refuse at once whatever `store` would refuse in the end."""
        memory, lessons = self.memory, []

        def prepare() -> Rows:
            state = memory._state_to_change()
            batch, given = state.layout.rows(patterns, values, labels)
            with state.lock:
                ids, keys = memory.ids, memory.encoder.keys.clone()
                old_values = memory.decoder.values.clone()
            repeats = state.duplicates != "merge"
            verdicts = judged(self.trigger, keys, batch.rows, memory.capacity)
            new = [row for row, v in enumerate(verdicts) if v.novel or (v.exact and not repeats)]
            lessons.append(_Lesson(batch, given, ids, keys, old_values, verdicts, new))
            return given.select(new)

        rows = Rows(*memory._gather(prepare)[0])
        memory._state.dry_run(rows, memory.capacity)
        if merged := [row for row, verdict in enumerate(lessons[0].verdicts) if not verdict.exact]:
            warnings.warn(
                f"Patterns {merged} differ from every stored one, but too little to trigger, and "
                "are not stored. To keep them, raise the trigger's threshold above "
                f"{self.trigger.threshold}.",
                stacklevel=3,
            )
        return lessons[0]

    def _present(self, keys: Tensor, novel: Tensor | None, recorder: Recorder) -> int:
        """Present a pattern to a chain that holds `keys`, and give the number of pulses.

        For a `novel` one, the chain grows by a neuron and the state moves to the new attractor.
        """
        assert self._state is not None
        count, state, chain = len(keys), self._state, self.memory.network.chain
        network, longer = (
            CSTLN(n, **vars(chain), device=state.device, dtype=state.dtype)
            for n in (count + 1, count + 2)
        )
        if novel is None:
            self._record(self._presenter.rest(network, state[None]), recorder)
            return 0
        decoder, pattern = Decoder(network, keys), novel.to(state.dtype)

        def similarity(x: Tensor) -> Tensor | float:
            return self.trigger.compare(pattern, decoder(x[:, :-1])) if count else -1.0

        self._state = nn.functional.pad(state, (0, 1))
        try:
            pulses = self._advance(longer, count - 1, similarity, recorder)
        except BaseException:
            self._state = state
            raise
        evicted = max(0, count + 1 - (self.memory.capacity or count + 1))
        recorder.shift += evicted
        self._state = self._state[evicted:]
        return pulses

    def _advance(
        self, network: CSTLN, origin: int, similarity: Similarity, recorder: Recorder
    ) -> int:
        """Move to attractor `origin + 1`, by way of `origin`, and give the number of pulses."""
        assert self._state is not None
        for pulse in range(1, self.max_pulses + 1):
            if origin >= 0:
                home = network.attractors([origin])
                if (self._state - home).abs().max() > 1e-3 * network.chain.rate:
                    back = self._presenter.steer(network, self._state[None], home, forced)
                    if self._record(back, recorder) != origin:
                        continue
            push = self._presenter.push(
                network, self._state[None], origin, similarity, self.generator
            )
            if self._record(push, recorder) == origin + 1:
                return pulse
        raise RuntimeError(
            f"The state did not reach attractor {origin + 1} in max_pulses={self.max_pulses} "
            "pulses, and nothing was written for it. Lengthen the trigger's duration, or raise "
            f"inhibition, strength or noise_mean in {self.learning}."
        )

    def _infer(self, cues: Tensor) -> Episode:
        network, start = self.memory.network, self.state
        self.inference.require_size(network.n)
        if len(cues) == 0:
            return self._presenter.rest(network, start.expand(0, -1))
        decoder, episodes = Decoder(network, self.memory.encoder.keys), []
        for part in self._bar(list(chunks(len(cues), max(network.n**2, cues.shape[1]))), "infer"):
            cue, target = cues[part], self.memory.encoder(cues[part])

            def similarity(x: Tensor, cue: Tensor = cue, target: Tensor = target) -> Tensor:
                """A look-alike must not pass for the cue, so the state has to match as well."""
                return self.trigger.compare(cue, decoder(x)).minimum(cosine(x, target))

            episodes.append(
                self._presenter.steer(network, start.expand_as(target), target, similarity)
            )
        state, gate, position, miss = zip(*episodes, strict=True)
        self._state = state[-1][-1, -1].clone()
        return Episode(
            torch.cat(state, 1), torch.cat(gate, 1), torch.cat(position), torch.cat(miss)
        )

    def _record(self, episode: Episode, recorder: Recorder) -> int:
        recorder.add(episode)
        self._state = episode.state[-1, 0].clone()
        return int(episode.position)

    def _read(self, position: Tensor) -> tuple[Tensor, Tensor]:
        return self.memory.ids[position].where(position >= 0, -1), self.memory.decoder.read(
            position
        )

    def _trace(
        self,
        state: Tensor,
        gate: Tensor,
        batch: Batch,
        index: Tensor,
        value: Tensor,
        *details: Tensor,
    ) -> Trace:
        value = self.memory._state.layout.shaped(value, batch)
        shaped = (detail.reshape(batch.lead) for detail in details)
        return Trace(times(state), state, gate, index.reshape(batch.lead), value, *shaped)

    def _bar(self, items: Iterable[Any], name: str) -> Iterable[Any]:
        from tqdm.auto import tqdm

        return tqdm(items, name, disable=not self.progress, delay=2)
