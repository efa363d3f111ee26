"""The methods that both memories share. They check their input and hand it to the rules."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_tln._utils import validation
from torch_tln._utils.numerics import compute_dtype
from torch_tln._utils.precision import detached_mode
from torch_tln._utils.torch_compat import is_replica
from torch_tln._utils.tracing import in_graph, needs_gradient, refuse_tracing, uncompiled, unwrap
from torch_tln._utils.validation import Batch, Data
from torch_tln.certify import Certificate
from torch_tln.certify.lipschitz import features_and_bound
from torch_tln.dynamics.polytopes import DUAL
from torch_tln.dynamics.solver import SolverLike
from torch_tln.memory import certification, operator, queries
from torch_tln.memory.certification import CertifyOptions, as_bounds
from torch_tln.memory.labels import TYPE_NAMES, Labels, as_labels, nested, type_of
from torch_tln.memory.layout import Bounds, Ids, Options, Query
from torch_tln.memory.results import Entries, Neighbours, Recall, integers_or_default, or_default
from torch_tln.memory.state import State
from torch_tln.memory.table import Rows, Update

NO_LABELS = "The memory has no labels. Give them to store(), or to update()."


class Reading(NamedTuple):
    """The `state` that answers a call, and the `context` to hold meanwhile."""

    state: State
    context: AbstractContextManager[Any]


class BaseMemory(nn.Module):
    """What `AssociativeMemory` and `ShardedMemory` have in common.

    In shapes, M is the number of stored patterns. Patterns and cues may also come flat.
    """

    _state: Any
    #: The handle by which an operator finds this memory, if it can be compiled.
    _handle: Tensor

    def __init__(self, state: State) -> None:
        super().__init__()
        self._state = state
        self._warned: set[str] = set()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one pattern."""
        return self._state.layout.shape

    @property
    def value_shape(self) -> tuple[int, ...] | None:
        """The shape of one value; None if the patterns are their own values."""
        return self._state.layout.value_shape

    @property
    def metric(self) -> str:
        """`"l2"` or `"cosine"`."""
        return self._state.layout.metric.name

    @property
    def duplicates(self) -> str:
        """What a key that is stored already does: `"merge"`, `"keep"` or `"replace"`."""
        return self._state.duplicates

    @property
    def device(self) -> torch.device:
        """Where the patterns are, and where results go."""
        return self._state.layout.device

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the stored keys and values."""
        return self._state.layout.dtype

    @property
    @uncompiled
    def labels(self) -> Tensor | list[str] | None:
        """The labels, oldest first: a tensor [M] of integers, a list of strings, or None.

        Either kind compares with one label entry by entry, as in `memory.ids[memory.labels == x]`.
        """
        state, context = self._read("labels")
        with context:
            table = state.table
            labels = None if table.label_type is None else table.labels_of(table.all_rows())
        return nested(labels, [len(labels)], self.device) if isinstance(labels, list) else labels

    @uncompiled
    def store(
        self, patterns: Data, values: Data | None = None, *, labels: Labels | None = None
    ) -> Tensor:
        """Store patterns, all or none. Beyond the `capacity`, the oldest are evicted.

        Args:
            patterns: [..., *shape].
            values: [..., *value_shape], if the memory has a `value_shape`.
            labels: Integers or strings: one for each pattern, or one for all.

        Returns:
            The ids [...]. They count up from 0, and never change or return. With
            `duplicates="merge"`, a pattern that is stored already gives its old id.

        Raises:
            ValueError: If the input is not finite or has another shape, if the labels are of
                another kind than the stored ones, if a merged pattern has another value or label,
                or if the encoder cannot hold the patterns. Nothing is stored then.

        Example:
            >>> from torch_tln import AssociativeMemory
            >>> memory = AssociativeMemory(2, encoder="nearest")
            >>> memory.store([[0, 0], [3, 4]], labels=["home", "away"])
            tensor([0, 1])
        """
        refuse_tracing()
        leads = []

        def prepare() -> Rows:
            batch, rows = self._state.layout.rows(patterns, values, labels)
            leads.append(batch.lead)
            self._check_scale(self._state, "the new ones", patterns, rows.keys)
            return rows

        with detached_mode(self.device):
            ids = self._store(prepare)
            return torch.tensor(ids, dtype=torch.long, device=self.device).reshape(leads[0])

    @uncompiled
    def update(
        self,
        ids: Ids,
        *,
        keys: Data | None = None,
        values: Data | None = None,
        labels: Labels | None = None,
    ) -> None:
        """Give stored patterns new keys, values or labels. Their ids and their order stay.

        Args:
            ids: [...]. If an id repeats, its last row counts.
            keys: [..., *shape]. Any encoder but the nearest is then fitted from the start.
            values: [..., *value_shape].
            labels: One for each id, or one for all. To add labels or change their type, give them
                for all stored ids.

        Raises:
            ValueError: If an id is not stored, if the input is bad, or if two patterns would have
                one key without `duplicates="keep"`. Nothing changes then.
        """
        with detached_mode(self.device):
            self._update(lambda: self._state.layout.update(ids, keys, values, labels))

    @uncompiled
    def forget(self, ids: Ids) -> None:
        """Remove patterns, and erase their numbers. The others keep their ids.

        Args:
            ids: One id, or any number of them. `find` gives those of a label.

        Raises:
            ValueError: If an id is not stored. Nothing is removed then.
        """
        with detached_mode(self.device):
            self._forget(lambda: (unwrap(self._state.layout.ids(ids)).flatten(),))

    def forward(
        self,
        cues: Data,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        default: Data | float | None = None,
        among: Ids | None = None,
        exclude: Ids | None = None,
    ) -> Tensor:
        """Restore the stored value for each cue, bit for bit.

        In training mode, cues that need a gradient get that of a soft nearest-key recall.

        Args:
            cues: [..., *shape].
            mask, within, among, exclude: As for `recall`.
            default: What a cue gets that recalls nothing, in place of zeros. It broadcasts against
                the answers, and passes its own gradient on.

        Returns:
            The values [..., *value_shape], or without a `value_shape` the patterns in the form of
            the cues.

        Raises:
            ValueError: As for `recall`, or if `default` does not broadcast.

        Example:
            >>> from torch_tln import AssociativeMemory
            >>> memory = AssociativeMemory(2, encoder="nearest")
            >>> _ = memory.store([[0, 0], [3, 4]])
            >>> memory([2.5, 4.5])
            tensor([3., 4.])
        """
        plain = mask is within is default is among is exclude is None
        if plain and (value := self._plain_forward(cues)) is not None:
            return value
        return self._recall(cues, Options(mask, within, among, exclude), False, default)[0]

    def recall(
        self,
        cues: Data,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        solver: SolverLike | None = None,
        among: Ids | None = None,
        exclude: Ids | None = None,
    ) -> Recall:
        """Recall with all the details.

        Args:
            cues: [..., *shape]. The masked entries of a NumPy masked array count as hidden.
            mask: True where a cue was observed: one for all cues, or one per cue. A cue then
                recalls a key only if that is clearly the nearest on those entries.
            within: A cue that is further than this from its recalled key is a stranger, and recalls
                nothing. It is one distance, or one per stored pattern in the order of `ids`.
            solver: Asks for a plain torchdiffeq solve: a method's name, a `Solver`, or a dict of
                its fields. A `ShardedMemory` takes none.
            among: The only ids that count, for all cues. It needs the nearest encoder.
            exclude: One id [...] per cue that does not count, or -1. It needs the nearest encoder.

        Returns:
            A `Recall`: `value`, `index`, `converged` and `similarity`.

        Raises:
            ValueError: If a cue or an option is bad, if `among` or `exclude` has an id that is not
                stored, or if the memory is empty and there is no `within`.
        """
        options = Options(mask, within, among, exclude)
        value, index, similarity = self._recall(cues, options, True, None, solver)
        return Recall(value, index, index >= 0, similarity)

    def classify(
        self,
        cues: Data,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        default: Any = None,
        k: int = 1,
        among: Ids | None = None,
        exclude: Ids | None = None,
    ) -> Any:
        """Give the label that each cue recalls, or that its k nearest keys vote for.

        Args:
            cues: [..., *shape].
            mask, within, among, exclude: As for `recall`.
            default: The label of a cue that recalls nothing, in place of -1 or None.
            k: Above 1, the most frequent label among the keys that `search` finds wins. Of tied
                labels, the one with the nearest key does.

        Returns:
            A tensor [...] of integers, or lists of strings that are nested like that.

        Raises:
            ValueError: As for `recall`, or if the patterns have no labels.

        Example:
            >>> from torch_tln import AssociativeMemory
            >>> memory = AssociativeMemory(1, encoder="nearest")
            >>> _ = memory.store([[0], [2], [3]], labels=["a", "b", "b"])
            >>> memory.classify([0.5]), memory.classify([0.5], k=3)
            ('a', 'b')
        """
        if in_graph() and self._must_leave_graph(self._state.table.label_type is not int):
            options = {"mask": mask, "within": within, "among": among, "exclude": exclude}
            return torch.compiler.disable(self.classify)(cues, default=default, k=k, **options)
        state, context = self._read("classify")
        with context:
            label_type, k = state.table.label_type, validation.positive_int("k", k)
            if label_type is None and len(state.table):
                raise ValueError(NO_LABELS)
            batch, query = self._query(state, cues, Options(mask, within, among, exclude))
            like, numbers = [(torch.long,)] * 2, (k, int(default is not None))
            rows, labels = self._run(queries.classify, state, query, like, *numbers)
            # An empty memory answers in the kind of the default.
            if label_type is int or (label_type is None and isinstance(default, (int, Tensor))):
                found, labels = self._to_caller(cues, (rows >= 0), labels)
                found, labels = found.reshape(batch.lead), labels.reshape(batch.lead)
                return integers_or_default(labels, found, default)
            names = [default if name is None else name for name in state.table.labels_of(rows)]
            return nested(names, batch.lead, rows.device)

    def search(
        self,
        cues: Data,
        k: int,
        *,
        mask: Data | None = None,
        within: Data | float | None = None,
        among: Ids | None = None,
        exclude: Ids | None = None,
    ) -> Neighbours:
        """Find the k nearest keys, exactly and with any encoder.

        Args:
            cues: [..., *shape].
            k: How many neighbours each cue gets.
            mask: True where a cue was observed. Distances are taken on those entries alone.
            within: Neighbours that are further away become -1 and infinity. It is one distance, or
                one per stored pattern in the order of `ids`.
            among: The only ids that count, for all cues.
            exclude: One id [...] per cue that does not count, or -1.

        Returns:
            `Neighbours`: `index` and `distance` [..., k], nearest first and oldest first among
            equals. Where the keys run out, they are -1 and infinity.

        Raises:
            ValueError: If a cue or an option is bad, or if `among` or `exclude` has an id that is
                not stored.

        Example:
            >>> from torch_tln import AssociativeMemory
            >>> memory = AssociativeMemory(2, encoder="nearest")
            >>> ids = memory.store([[0, 0], [3, 4], [3, 5]])
            >>> memory.search(memory.keys, 1, exclude=ids).distance.flatten()
            tensor([5., 1., 1.])
        """
        if in_graph() and self._must_leave_graph():
            options = {"mask": mask, "within": within, "among": among, "exclude": exclude}
            return torch.compiler.disable(self.search)(cues, k, **options)
        state, context = self._read("search")
        with context:
            k = validation.positive_int("k", k)
            batch, query = self._query(state, cues, Options(mask, within, among, exclude))
            like = [(torch.long, k), (batch.rows.dtype, k)]
            results = self._run(queries.search, state, query, like, k)
        return Neighbours(*self._to_caller(cues, *(r.reshape(*batch.lead, k) for r in results)))

    def lookup(self, ids: Ids) -> Entries:
        """Give what is stored under some ids, without copying the rest.

        Args:
            ids: [...]. Id -1 gives zeros and no label.

        Returns:
            `Entries`: `key` [..., *shape], `value` and `label`.

        Raises:
            ValueError: If an id is not stored.
        """
        if in_graph() and self._must_leave_graph(self._state.table.label_type is str):
            return torch.compiler.disable(self.lookup)(ids)
        state, context = self._read("lookup")
        with context:
            layout, table = state.layout, state.table
            wanted, forms = layout.ids(ids), (layout.shape, layout.value_form, ())
            like = [*((layout.dtype, math.prod(form)) for form in forms[:2]), (torch.long,)]
            results = self._run(queries.lookup, state, Query(wanted.flatten()), like)
            shapes = [wanted.shape + torch.Size(form) for form in forms]
            key, value, label = self._to_caller(ids, *map(torch.reshape, results, shapes))
            if table.label_type is str:
                names = table.labels_of(table.find_rows(wanted.flatten()))
                label = nested(names, wanted.shape, key.device)
            return Entries(key, value, None if table.label_type is None else label)

    @uncompiled
    def find(self, labels: Labels | set[int] | set[str]) -> Tensor:
        """Find the patterns that have a label.

        Args:
            labels: One label, or several of which any will do.

        Returns:
            Their ids [N], rising.

        Raises:
            ValueError: If the stored patterns have no labels, or labels of the other kind.

        Example:
            >>> from torch_tln import AssociativeMemory
            >>> memory = AssociativeMemory(1, encoder="nearest")
            >>> _ = memory.store([[0], [1], [2]], labels=["spam", "ham", "spam"])
            >>> memory.find("spam")
            tensor([0, 2])
        """
        state, context = self._read("find")
        with context:
            table = state.table
            wanted = as_labels(list(labels) if isinstance(labels, set | frozenset) else labels)
            if table.label_type is None and len(table):
                raise ValueError(NO_LABELS)
            if wanted is None or (wanted and table.label_type not in (None, type_of(wanted))):
                raise ValueError(
                    f"The stored patterns have {TYPE_NAMES[table.label_type]}, so find() needs "
                    f"such labels too, not {TYPE_NAMES[type_of(wanted or ())]}."
                )
            return table.find_labels(wanted)

    @uncompiled
    def certify(
        self,
        cues: Data | None = None,
        *,
        method: str | None = None,
        norm: float = 2,
        domain: str = "slab",
        mask: Data | None = None,
        within: Data | float | None = None,
        keep: str = "index",
        among: Ids | None = None,
        exclude: Ids | None = None,
        bounds: Bounds | None = None,
        through: nn.Module | None = None,
    ) -> Certificate:
        """Prove a radius of noise that does no harm, for each cue or each stored pattern.

        The proof is about noisy cues in the dtype that a recall computes in. If `cues` come in a
        wider dtype or as integers, it also allows for the memory's rounding of such cues.

        Args:
            cues: [..., *shape]; by default the stored patterns.
            method: `"cone"`, `"lp"` (Theorem 4), `"sdp"` (Theorem 1), or `"best"`, the largest that
                applies. The default is `"cone"` for the cone encoder and `"lp"` for the others.
            norm: 1, 2 or `math.inf`. Under either metric it measures noise that is added to a cue.
            domain: For the SDP, `"slab"` or the paper's `"ellipsoid"`.
            mask, among, exclude: Certify a recall with these options, for the nearest encoder.
            within: Certifies a recall with this limit, so also that the cue is not rejected.
            keep: What the noise cannot change: the `"index"`, or only the `"label"`.
            bounds: `(low, high)`, as numbers or tensors. The proof then covers only noisy cues
                within them. That widens the nearest encoder's radius, unless there is `through`.
            through: A module that maps a batch of inputs to cues, and that `nn.lipschitz_bound`
                accepts. `cues` and `bounds` are then about its inputs, and so is the radius.

        Returns:
            A `Certificate` with a `radius` and an `index` [...], or [M] without cues.

        Raises:
            ValueError: As for `recall`; if a cue is outside the `bounds`; or if no proof applies to
                this encoder, this module and these options.

        Example:
            >>> from torch_tln import AssociativeMemory
            >>> memory = AssociativeMemory(2, encoder="nearest")
            >>> _ = memory.store([[0, 0], [3, 4]])
            >>> memory.certify().radius
            tensor([2.5000, 2.5000])
        """
        refuse_tracing()
        options = Options(mask, within, among, exclude)
        claim = CertifyOptions(method, norm, domain, keep)
        state, context = self._read("certify" if cues is not None else "certify for all patterns")
        with context, detached_mode(state.layout.device):
            if through is not None:
                return self._certify_inputs(state, cues, options, claim, bounds, through)
            if cues is not None:
                return self._certify_cues(state, cues, options, claim, bounds)
            queries.require_patterns(state.table)
            layout = state.layout
            stored = Batch(layout.cues([]).rows, (len(state.table),), layout.shape)
            if bounds is not None:
                claim = claim._replace(bounds=as_bounds(bounds, stored, layout.shape))
            return self._certify_stored(state, layout.query(stored, options), claim)

    # What each kind of memory provides.

    def _read(self, call: str) -> Reading:
        raise NotImplementedError

    def _store(self, prepare: Callable[[], Rows]) -> list[int]:
        """`prepare` checks this rank's input. If it refuses that, all ranks must hear of it."""
        raise NotImplementedError

    def _update(self, prepare: Callable[[], Update]) -> None:
        raise NotImplementedError

    def _forget(self, prepare: Callable[[], tuple[Tensor]]) -> None:
        raise NotImplementedError

    def _certify_stored(self, state: Any, query: Query, options: CertifyOptions) -> Certificate:
        """The query has the options for all M patterns, but no cues yet."""
        raise NotImplementedError

    def _must_leave_graph(self, reason: bool = False) -> bool:
        """While compiling, whether this call cannot be an operator."""
        return True

    def _plain_forward(self, cues: Data) -> Tensor | None:
        """A shorter way to the values if there are no options, or None."""
        return None

    def _passes_gradient(self, cues: Tensor) -> bool:
        return self.training and needs_gradient(cues)

    def _finish_values(self, cues: Data, values: Tensor) -> Tensor:
        """The last step of `forward` before its `default`."""
        return values

    def _check_scale(self, state: Any, name: str, data: object, rows: Tensor) -> None:
        """Warn if the `data` that a caller gave, here as `rows`, seem to be on another scale."""

    # The steps that the methods share.

    def _query(self, state: State, cues: Data, options: Options) -> tuple[Batch, Query]:
        cues, options = _split_masked(cues, options)
        batch = state.layout.cues(cues)
        query = state.layout.query(batch, options).with_cues(batch.rows)
        if not torch.compiler.is_compiling():
            self._check_scale(state, "the cues", cues, query.cues)
        return batch, query

    def _recall(
        self,
        cues: Data,
        options: Options,
        details: bool,
        default: Data | float | None,
        solver: SolverLike | None = None,
    ) -> list[Tensor]:
        """What `queries.recall` gives, in the shape of the cues."""
        if in_graph() and self._must_leave_graph(solver is not None):
            return torch.compiler.disable(self._recall)(cues, options, details, default, solver)
        state, context = self._read("recall" if details else "forward")
        with context:
            layout, (batch, query) = state.layout, self._query(state, cues, options)
            gradient = self._passes_gradient(query.cues)
            if in_graph():
                rows = query.cues if gradient else query.cues.detach()
                form = math.prod(layout.value_form), layout.dtype
                value, index, similarity, _ = operator.recall(
                    rows, *query[1:], self._handle, *form, details, gradient
                )
            else:
                value, index, similarity = queries.recall(state, query, details, gradient, solver)
            # The answer to a stranger, or to a cue that is left with no key, does not depend on it.
            if gradient and any(option is not None for option in query[2:]):
                value = value.where(index[:, None] >= 0, 0)
            if len(batch.lead) != 1:
                index, similarity = index.reshape(batch.lead), similarity.reshape(batch.lead)
            value, index, similarity = self._to_caller(
                cues, layout.shaped(value, batch), index, similarity
            )
            if not details:
                value = self._finish_values(cues, value)
                value = value if default is None else or_default(value, index >= 0, default)
        return [value, index, similarity]

    def _certify_cues(
        self,
        state: State,
        cues: Data,
        options: Options,
        claim: CertifyOptions,
        bounds: Bounds | None,
    ) -> Certificate:
        cues, options = _split_masked(cues, options)
        given = unwrap(validation.as_tensor("The cues", cues)).detach()
        batch, query = self._query(state, given, options)
        if bounds is not None:
            claim = claim._replace(bounds=as_bounds(bounds, batch, state.layout.shape))
        proof = certification.certify_cues(state, query, claim, given.dtype)
        return certification.reshaped(proof, batch.lead)

    def _certify_inputs(
        self,
        state: State,
        inputs: Data | None,
        options: Options,
        claim: CertifyOptions,
        bounds: Bounds | None,
        through: nn.Module,
    ) -> Certificate:
        """The Lipschitz bound is in l2, so the features are certified in that norm."""
        validation.one_of("norm", claim.norm, DUAL)
        if inputs is None:
            raise ValueError("With `through`, give the module's inputs as the cues.")
        given = unwrap(validation.as_tensor("The inputs", inputs)).detach()
        found = features_and_bound(through, given, compute_dtype(state.layout.dtype))
        if bounds is not None:
            batch = Batch(given.flatten(1), tuple(given.shape[:1]), tuple(given.shape[1:]))
            certification.require_within_bounds(batch.rows, as_bounds(bounds, batch, batch.form))
        proof = self._certify_cues(state, found.features, options, claim._replace(norm=2), None)
        return certification.at_the_input(proof, found, claim.norm, given.shape[1:].numel())

    def _run(
        self, rule: Any, state: State, query: Query, like: list[tuple[Any, ...]], *numbers: int
    ) -> Any:
        """Call a function of `queries`. `like` has each result's dtype and width."""
        if not in_graph():
            return rule(state, query, *numbers)
        fields = [field if field is None else field.detach() for field in query]
        cues = query.cues.detach()
        results = [cues.new_empty((cues.shape[0], *form), dtype=dtype) for dtype, *form in like]
        return operator.query(self._handle, rule.__name__, fields, list(numbers), results)

    def _to_caller(self, given: object, *results: Tensor) -> list[Tensor]:
        """`DataParallel`'s replicas share one state, and answer on the device that asked."""
        if is_replica(self) and isinstance(given, Tensor):
            return [result.to(given.device) for result in results]
        return list(results)

    def _warn_of_merging(self, ids: list[int]) -> None:
        if "merged" not in self._warned and len(set(ids)) < len(ids):
            warnings.warn(
                "Some patterns repeat others in the batch and share their ids, so ids are not row "
                "numbers. Use the ids that store() gives, or build the memory with "
                'encoder="nearest" and duplicates="keep".',
                stacklevel=5,
            )
            self._warned.add("merged")


def _split_masked(cues: Data, options: Options) -> tuple[Data, Options]:
    """Turn the mask of a NumPy masked array into the option."""
    cues, seen = validation.split_masked(cues)
    if seen is None:
        return cues, options
    if options.mask is not None:
        raise ValueError(
            "The cues are a masked array, and there is a `mask` too. Give one of them: `mask` is "
            "true where an entry is observed, and NumPy's is true where it is hidden."
        )
    return cues, options._replace(mask=seen)
