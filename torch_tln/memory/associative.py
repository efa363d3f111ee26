"""The associative memory."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torch_tln._utils import validation
from torch_tln._utils.numerics import compute_dtype, is_accelerator, rows_at
from torch_tln._utils.precision import detached_mode, exact_products, is_inexact
from torch_tln._utils.torch_compat import in_transform
from torch_tln._utils.tracing import uncompiled, unwrap
from torch_tln._utils.validation import Data
from torch_tln.certify import Certificate, Failure, failure
from torch_tln.codec import ENCODERS, Encoder
from torch_tln.dynamics import CSTLN
from torch_tln.dynamics.solver import SolverLike
from torch_tln.memory import certification, files, queries, replication
from torch_tln.memory.certification import CertifyOptions
from torch_tln.memory.collectives import Peers
from torch_tln.memory.layout import Device, Layout, Options, Query, Shape, require_finite_cues
from torch_tln.memory.module import MemoryModule
from torch_tln.memory.state import MemoryState
from torch_tln.memory.state_dict import Header
from torch_tln.memory.table import Rows, Update


class FragileMemoryWarning(UserWarning):
    """The certified radii have collapsed, so a little noise will break a recall."""


class AssociativeMemory(MemoryModule):
    """Stores patterns, restores them from noisy or partial cues, and proves how much noise is safe.

    Args:
        shape: The shape of one pattern, or its size.
        value_shape: If given, each pattern is a key that maps to a value of this shape.
        encoder: `"pinv"`, the paper's, for linearly independent patterns; `"cone"`, which is
            trained for wide basins; `"nearest"` for any number of any patterns; or an `Encoder` of
            your own.
        metric: `"l2"`, or with the nearest encoder `"cosine"`, whose distance is 1 - cos.
        capacity: If given, the oldest pattern leaves when a new one needs its place.
        duplicates: What a key that is stored already does. `"merge"` gives its old id. `"keep"`
            gives every row its own id, and needs the nearest encoder. `"replace"` forgets the old
            pattern and stores the new one as the youngest, as a cache would.
        epsilon, delta, c: The chain's parameters; see `CSTLN`.
        sync: While a process group is up, `store`, `update` and `forget` are collective: all ranks
            must call them, and all get every rank's change. False keeps the memory to this process.
        device, dtype: Where and how the patterns are stored.

    Attributes:
        network, encoder, decoder: The submodules.

    Raises:
        ValueError: If an argument is not valid, or needs another encoder.

    Example:
        >>> import torch
        >>> from torch_tln import AssociativeMemory
        >>> patterns = torch.eye(8)[:3]
        >>> memory = AssociativeMemory(8)
        >>> memory.store(patterns)
        tensor([0, 1, 2])
        >>> torch.equal(memory(patterns + 0.05), patterns)
        True
    """

    # Pickles name a class by this path, which stays wherever the code moves.
    __module__ = "torch_tln.memory"

    def __init__(
        self,
        shape: Shape,
        *,
        value_shape: Shape | None = None,
        encoder: str | Encoder = "pinv",
        metric: str = "l2",
        capacity: int | None = None,
        duplicates: str = "merge",
        epsilon: float = 0.9,
        delta: float = 2.0,
        c: float = 1.0,
        sync: bool = True,
        device: Device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not isinstance(encoder, Encoder):
            validation.one_of("encoder, unless it is a torch_tln.Encoder,", encoder, ENCODERS)
            encoder = ENCODERS[encoder]()
        layout = Layout.of(shape, value_shape, metric, device, dtype)
        network = CSTLN(1, epsilon=epsilon, delta=delta, c=c, device=device, dtype=dtype)
        capacity = None if capacity is None else validation.positive_int("capacity", capacity)
        super().__init__(MemoryState(layout, network, encoder, duplicates), capacity, sync)

    def consolidate(self, *, progress: bool = True) -> bool:
        """Retrain the encoder for the largest certified radii.

        The old encoder stays if training is interrupted or would not raise the smallest radius.

        Args:
            progress: Whether a long training shows a progress bar.

        Returns:
            Whether the encoder changed.

        Raises:
            ValueError: If the memory is empty, or holds too many patterns to train for.
        """
        state = self._state_to_change()
        with state.transaction():
            queries.require_patterns(state.table)
            if changed := state.encoder.consolidate(progress):
                state.guard.note_change()
            return changed

    def trajectory(self, cues: Data, times: Data, *, solver: SolverLike | None = None) -> Tensor:
        """Follow the network from the cues' targets.

        Args:
            cues: [..., *shape].
            times: Increasing times [T], of which the first is the start.
            solver: A torchdiffeq method's name, a `Solver`, or a dict of its fields.

        Returns:
            The states [T, ..., n] of the n = M + 1 neurons.

        Raises:
            ValueError: If the memory is empty, or an argument is bad.
            RuntimeError: If the solve fails.
        """
        state = self._state_to_read()
        with state.read(), exact_products(state.layout.device):
            queries.require_patterns(state.table)
            batch = state.layout.cues(cues)
            require_finite_cues(batch.rows)
            start = state.encoder(batch.rows).reshape(*batch.lead, state.network.n)
            return state.network.trajectory(start, times, solver=solver)

    @uncompiled
    def find_failure(self, cues: Data | None = None, *, norm: float = 2) -> Failure:
        """Search for the smallest noise that really changes a recall: the bound from above.

        Args:
            cues: [..., *shape]; by default the stored patterns.
            norm: 1, 2 or `math.inf`.

        Returns:
            A `Failure`: the `noise` [..., *shape], and its norm `radius` [...].

        Raises:
            ValueError: If the memory is empty, or an argument is bad.
        """
        state, context = self._read("find_failure")
        with context, detached_mode(state.layout.device):
            queries.require_patterns(state.table)
            if cues is None:
                batch, rows = state.layout.cues(self.keys), state.table.all_rows()
            else:
                given = unwrap(validation.as_tensor("The cues", cues)).detach()
                batch, query = self._query(state, given, Options())
                rows = queries.locate(state, query)
            attractor = state.table.positions(rows).where(rows >= 0, -1)
            radius, noise = failure.find_failure(state.encoder, batch.rows, attractor, norm)
        return Failure(radius.reshape(batch.lead), noise.reshape(*batch.lead, *batch.form))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the memory as a safetensors file.

        Args:
            path: The file. If saving fails, one that is there already stays whole.

        Raises:
            OSError: If the folder is missing, or the file cannot be written.
        """
        files.write(path, self.state_dict())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        encoder: Encoder | None = None,
        sync: bool = True,
        device: Device | None = None,
    ) -> Self:
        """Read what `save` wrote, or the folder of a `ShardedMemory`.

        Args:
            path: The file or folder.
            encoder: If the memory had an encoder of your own, a new one of that kind.
            sync, device: As for the constructor.

        Returns:
            A memory with the saved settings and patterns.

        Raises:
            FileNotFoundError: If there is nothing at `path`.
            ValueError: If the file is damaged, is no memory, or is from a newer release.
            RuntimeError: If its entries do not fit each other or the `encoder`.
        """
        entries, _ = files.read_share(Path(path).expanduser())
        header = Header.read(entries["header"])
        if encoder is None and header.encoder not in ENCODERS:
            raise ValueError(f"{path} was saved with a {header.encoder}; pass one as `encoder`.")
        memory = cls(
            header.shape,
            encoder=header.encoder if encoder is None else encoder,
            sync=sync,
            device=device,
            dtype=entries["keys"].dtype,
            **header.settings(),
        )
        memory.load_state_dict(entries)
        return memory

    def extra_repr(self) -> str:
        """The settings that differ from their defaults, and the number of patterns."""
        optional = {
            "value_shape": self.value_shape,
            "metric": None if self.metric == "l2" else self.metric,
            "capacity": self.capacity,
            "duplicates": None if self.duplicates == "merge" else self.duplicates,
        }
        given = "".join(f", {k}={value!r}" for k, value in optional.items() if value is not None)
        return f"shape={self.shape}, stored={len(self)}{given}, dtype={self.dtype}"

    def _gather(self, prepare: Callable[[], Sequence[Any]]) -> tuple[Sequence[Any], slice]:
        """The change that all ranks make, and the rows of it that this rank's `prepare` gave."""

        def checked() -> Sequence[Any]:
            self._state_to_change()
            return prepare()

        if self.sync and Peers().size > 1:
            return replication.gather_change(self._state_to_read(), self.capacity, checked)
        return checked(), slice(None)

    def _store(self, prepare: Callable[[], Rows]) -> list[int]:
        (columns, own), state = self._gather(prepare), self._state
        with state.transaction():
            ids = state.store(Rows(*columns), self.capacity)
            self._warn_of_merging(ids)
            weakness = None if "fragile" in self._warned else state.encoder.weakness()
        if weakness:
            self._warned.add("fragile")
            warnings.warn(weakness, FragileMemoryWarning, stacklevel=4)
        return ids[own]

    def _update(self, prepare: Callable[[], Update]) -> None:
        columns, _ = self._gather(prepare)
        with self._state.transaction():
            self._state.update(Update(*columns))

    def _forget(self, prepare: Callable[[], tuple[Tensor]]) -> None:
        (ids,), _ = self._gather(prepare)
        with self._state.transaction():
            self._state.forget(ids)

    def _certify_stored(
        self, state: MemoryState, query: Query, options: CertifyOptions
    ) -> Certificate:
        keys = state.table.without_holes(state.table.keys).to(query.cues.dtype)
        return certification.certify_stored(
            state, query.with_cues(keys), state.table.all_rows(), options
        )

    def _plain_forward(self, cues: Data) -> Tensor | None:
        """The values for a batch of tensors in the stored form on the CPU; None for anything else.

        For one cue, the general path with its options takes twice as long.
        """
        if torch.compiler.is_compiling() or type(cues) is not Tensor or cues.requires_grad:
            return None
        state = self._state_to_read()
        with state.read():
            table, encoder, (shape, value_shape, _, _, dtype) = (
                state.table,
                state.encoder,
                state.layout,
            )
            size = tuple(cues.shape)
            usual = (
                cues.is_cpu
                and not is_accelerator(table.keys.device)
                and (size[1:], cues.dtype, cues.layout)
                == (shape, compute_dtype(dtype), torch.strided)
                and table.count * size[0] > 0
                and not (in_transform() or torch.jit.is_tracing() or is_inexact("cpu"))
                and self._scales.is_done("the cues", cues, table.keys)
            )
            if not usual:
                return None
            flat = cues if len(size) == 2 else cues.flatten(1)
            if encoder.finds_nearest:
                require_finite_cues(flat)
                rows = state.index.search(flat, 1).rows[:, 0]
            else:
                rows = queries.settle(encoder, flat)
            if size[0] == 1 and (row := rows.tolist()[0]) >= 0:
                value = table.values.narrow_copy(0, row, 1)  # It starts faster than a gather.
            else:
                value = rows_at(table.values, rows)
        form = shape if value_shape is None else value_shape
        return value if len(form) == 1 else value.view(size[0], *form)
