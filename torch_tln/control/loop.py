"""The closed loop."""

import copy
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_tln import _inputs
from torch_tln._inputs import Batch, Data
from torch_tln._numerics import chunks, compute_dtype, cosine, updating
from torch_tln.codec import Decoder
from torch_tln.control.inference import InferenceController
from torch_tln.control.learning import LearningController
from torch_tln.control.presentation import Episode, Presenter, Similarity, forced
from torch_tln.control.trace import Recorder, Trace, times
from torch_tln.control.trigger import Trigger
from torch_tln.dynamics import CSTLN, Solver
from torch_tln.dynamics.solver import SolverLike
from torch_tln.memory import AssociativeMemory, FragileMemoryWarning


class ClosedLoop(nn.Module):
    """The paper's Algorithm 1: controllers move one persistent `state` between the attractors.

    It builds the same memory as `store` and nearly always recalls what `recall` does, thousands of
    times more slowly, and the certificates do not cover it. Use it to study the dynamics.

    Args:
        generator: The source of the learning controller's noise.
        max_pulses: How often a transition is tried before it is given up.
        solver: The torchdiffeq method and tolerances.
        progress: Whether a long run shows a progress bar.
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
        self.max_pulses = _inputs.positive_int("max_pulses", max_pulses)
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
        checked = self.memory.network._checked(state)
        if checked.ndim != 1:
            raise ValueError(f"The loop has one state, [n], not {tuple(checked.shape)}.")
        self._state = checked.detach().clone()

    def learn(self, patterns: Data, values: Data | None = None) -> Trace:
        """Present patterns one after another, and store each novel one once its transition is made.

        A pattern is familiar, and is not stored, if the trigger finds it similar to a stored one.
        """
        memory = self.memory
        with updating(memory.device):
            keys, given = memory._pairs(patterns, values)
            pairs = [
                (key, None if memory.value_shape is None else value.reshape(memory.value_shape))
                for key, value in zip(keys.rows, given, strict=True)
            ]
            self._rehearse(pairs)
            recorder, ids, pulses = Recorder(self.state), [], []
            found = torch.empty_like(given)
            for row, (key, value) in enumerate(self._bar(pairs, "learn")):
                position, count = self._familiar(memory, key), 0
                if position is None:
                    count = self._learn_one(key, value, recorder)
                else:
                    self._record(self._presenter.rest(memory.network, self.state[None]), recorder)
                position = len(memory) - 1 if position is None else position
                found[row] = memory.decoder.values[position]
                ids.append(int(memory.ids[position]))
                pulses.append(count)
            index, counts = (memory.ids.new_tensor(column) for column in (ids, pulses))
            miss = torch.full_like(index, torch.nan, dtype=recorder.gates[0].dtype)
            return self._trace(*recorder.joined(), keys, index, found, counts > 0, counts, miss)

    def infer(self, cues: Data) -> Trace:
        """Encode, steer to the target, let go, settle and decode.

        The cues run side by side, each from the current state. The last one's end is the new state.
        """
        memory = self.memory
        with updating(memory.device):
            batch, _ = memory._cues(cues, None)
            episode = self._infer(batch.rows)
            steps, none = len(episode.state), torch.zeros_like(episode.position)
            state = episode.state.reshape(steps, *batch.lead, memory.network.n)
            gate = episode.gate.reshape(steps, *batch.lead)
            answer = self._read(episode.position)
            return self._trace(state, gate, batch, *answer, none > 0, none, episode.miss)

    def replay(self, cue: Data, steps: int) -> Trace:
        """Recall one cue, then walk `steps` attractors on: `steps + 1` patterns in stored order."""
        memory = self.memory
        if steps != 0:
            _inputs.positive_int("steps, unless it is 0,", steps)
        with updating(memory.device):
            batch, _ = memory._cues(cue, None)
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

    def _familiar(self, memory: AssociativeMemory, key: Tensor) -> int | None:
        """The position of the stored pattern that `key` would not trigger against, if any."""
        if len(memory) == 0:
            return None
        keys, dtype = memory.encoder.keys, compute_dtype(key.dtype)
        parts = [
            self.trigger.compare(key.to(dtype), keys[p].to(dtype)) for p in chunks(*keys.shape)
        ]
        similarity, position = (torch.cat(parts) + 2 * (keys == key).all(1)).max(0)
        return int(position) if similarity >= self.trigger.threshold else None

    def _rehearse(self, pairs: list[tuple[Tensor, Tensor | None]]) -> None:
        """Store into a copy first, so that bad input is refused before anything has changed."""
        trial = copy.deepcopy(self.memory)
        trial.sync, merged = False, []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FragileMemoryWarning)
            for row, (key, value) in enumerate(pairs):
                position = self._familiar(trial, key)
                if position is None or torch.equal(key, trial.encoder.keys[position]):
                    trial.store(key, value)
                else:
                    merged.append(row)
        if merged:
            warnings.warn(
                f"Patterns {merged} differ from every stored one, but too little to trigger, and "
                "are not stored. To keep them, raise the trigger's threshold above "
                f"{self.trigger.threshold}.",
                stacklevel=3,
            )

    def _learn_one(self, key: Tensor, value: Tensor | None, recorder: Recorder) -> int:
        """Grow the chain by a neuron, move to the new attractor, and only then store."""
        memory, count, state = self.memory, len(self.memory), self.state
        longer = copy.deepcopy(memory.network)
        longer.n += 1
        decoder, pattern = Decoder(memory.network, memory.encoder.keys), key.to(state.dtype)

        def similarity(x: Tensor) -> Tensor | float:
            return self.trigger.compare(pattern, decoder(x[:, :-1])) if count else -1.0

        self._state = nn.functional.pad(state, (0, 1))
        try:
            pulses = self._advance(longer, count - 1, similarity, recorder)
            memory.store(key, value)
        except BaseException:
            self._state = state
            raise
        evicted = max(0, count + 1 - len(memory))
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
        return self.memory._ids_at(position), self.memory.decoder.read(position)

    def _trace(
        self,
        state: Tensor,
        gate: Tensor,
        batch: Batch,
        index: Tensor,
        value: Tensor,
        *details: Tensor,
    ) -> Trace:
        value = value.reshape((*batch.lead, *self.memory._value_form(batch.form)))
        shaped = (detail.reshape(batch.lead) for detail in details)
        return Trace(times(state), state, gate, index.reshape(batch.lead), value, *shaped)

    def _bar(self, items: Iterable[Any], name: str) -> Iterable[Any]:
        from tqdm.auto import tqdm

        return tqdm(items, name, disable=not self.progress, delay=2)
