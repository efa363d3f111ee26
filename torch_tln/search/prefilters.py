"""The choice of prefilters, from the machine, the keys, and the searches so far.

A prefilter is built once the searches without it have cost about as much as building it will.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from torch import Tensor

from torch_tln import kernels
from torch_tln._utils.numerics import is_accelerator
from torch_tln._utils.precision import product_error
from torch_tln.search import byte_prefilter
from torch_tln.search.axes_prefilter import FloatAxesPrefilter
from torch_tln.search.byte_prefilter import ByteAxesPrefilter, BytePrefilter
from torch_tln.search.filter import Filter
from torch_tln.search.metric import Metric
from torch_tln.search.prefilter import FloatPrefilter, Prefilter, Shortlist, masked_shortlist

Kind = TypeVar("Kind", bound=Prefilter)
#: It takes the points of some cues, their filter and their mask. It gives None if it cannot help.
Stage = Callable[[Tensor, Filter, Any], Shortlist | None]

#: Reading the keys, as every search must, costs about as much as this many more cues.
CALL = 16
#: The cues after which the keys are encoded in bytes, and after which their axes are found.
BYTES_AFTER, AXES_AFTER = 2 * CALL, 1000
#: The kernels save about a second for this many products of two entries.
PRODUCTS_PER_SECOND = 8e10
#: With fewer keys than this, on the host and on an accelerator, axes save less than they cost.
AXES_FROM, ACCELERATOR_AXES_FROM = 1 << 13, 1 << 18


class Prefilters:
    """Those that are `built` for the `points` [M, d] of an index, of which some are `alive`."""

    def __init__(self, metric: Metric, points: Tensor, alive: Tensor | None) -> None:
        self.metric, self.points, self.alive = metric, points, alive
        self.built: dict[type[Prefilter], Prefilter] = {}
        self._waited: Counter[type[Prefilter]] = Counter()

    def following(self, points: Tensor, alive: Tensor | None, dropped: int) -> "Prefilters":
        """For the same rows without the first `dropped`, followed by any new ones."""
        new, count = Prefilters(self.metric, points, alive), points.shape[0]
        new.built = {kind: one for kind, one in self.built.items() if one.advance(dropped, count)}
        new._waited = self._waited
        return new

    def get(self, kind: type[Kind]) -> Kind:
        """The prefilter of this kind, with every key in it."""
        built = self.built.get(kind)
        built = built or self.built.setdefault(kind, kind(self.metric, self.points, self.alive))
        built.catch_up(self.points)
        return cast(Kind, built)

    def stages(self, cues: Tensor, k: int, masked: bool, allowed: Filter) -> Iterator[Stage]:
        """The prefilters that suit this search, the fastest first."""
        metric, points = self.metric, self.points
        if masked:
            yield lambda q, allowed, mask: masked_shortlist(metric, q, points, k, allowed, mask)
            return

        def stage(kind: type[Prefilter], after: int) -> Stage:
            return lambda q, allowed, _: (
                self.get(kind).shortlist(q, points, k, allowed)
                if self._is_due(kind, len(q), after)
                else None
            )

        if self._kernels_pay(len(cues)):
            if allowed.classes is None and self._may_have_axes(ByteAxesPrefilter):
                self.built.pop(FloatAxesPrefilter, None)
                yield stage(ByteAxesPrefilter, AXES_AFTER)
            yield stage(BytePrefilter, BYTES_AFTER)
        elif ByteAxesPrefilter not in self.built and self._may_have_axes(FloatAxesPrefilter):
            yield stage(FloatAxesPrefilter, AXES_AFTER)
        floats = self.get(FloatPrefilter)
        if product_error(points.device) and not is_accelerator(points.device):
            yield lambda q, allowed, _: floats.shortlist(q, points, k, allowed, quick=True)
        yield lambda q, allowed, _: floats.shortlist(q, points, k, allowed)

    def has_axes(self, count: int) -> bool:
        """Whether principal axes in PyTorch are likely to serve so many cues."""
        kind = FloatAxesPrefilter
        if not (self._may_have_axes(kind) and self._is_due(kind, count, AXES_AFTER)):
            return False
        return self.get(kind).axes is not None

    def _is_due(self, kind: type[Prefilter], count: int, after: int) -> bool:
        """Whether this kind is built, or should be now that `count` more cues ask for it."""
        if kind in self.built:
            return True
        self._waited[kind] += CALL + count
        if due := self._waited[kind] >= after:
            self._waited[kind] = 0
        return due

    def _kernels_pay(self, count: int) -> bool:
        """A search never waits for a compiler that the searches so far would not have paid for."""
        points = self.points
        saved = (CALL + count) * points.numel() / PRODUCTS_PER_SECOND
        return (
            byte_prefilter.suits(points)
            and kernels.is_worthwhile("byte_search", saved)
            and byte_prefilter.is_available()
        )

    def _may_have_axes(self, kind: type[FloatAxesPrefilter | ByteAxesPrefilter]) -> bool:
        points = self.points
        if not is_accelerator(points.device):
            return len(points) >= AXES_FROM and bool(kind.levels(points))
        # Tensor cores multiply all entries in less time than it takes to gather a few keys.
        large = len(points) >= ACCELERATOR_AXES_FROM and not product_error(points.device)
        return large and bool(kind.levels(points))
