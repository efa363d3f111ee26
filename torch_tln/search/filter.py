"""Which rows a search may find."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Filter(NamedTuple):
    """Conditions on the M rows of an index, for B cues. A row must meet all that are given.

    Attributes:
        among: The rows [N] that count, in any order. Entries of -1 are ignored.
        visible: The same as a mask [M].
        exclude: The rows [B, E] that do not count for each cue, or -1.
        classes: A number [M] for each row's label.
        wanted: Each cue's label, as such a number [B]. A sharded index takes the labels themselves.
        same: Whether a row must have the wanted label, or any other.
    """

    among: Tensor | None = None
    visible: Tensor | None = None
    exclude: Tensor | None = None
    classes: Tensor | None = None
    wanted: Any = None
    same: bool = True

    def excluding(self, rows: Tensor) -> "Filter":
        """This filter without one more row [B] for each cue."""
        earlier = [] if self.exclude is None else [self.exclude]
        return self._replace(exclude=torch.cat([*earlier, rows[:, None]], 1))

    def for_cues(self, cues: slice | Tensor) -> "Filter":
        if self.exclude is None and self.wanted is None:
            return self
        exclude, wanted = (None if c is None else c[cues] for c in (self.exclude, self.wanted))
        return self._replace(exclude=exclude, wanted=wanted)

    def with_mask(self, alive: Tensor | None, count: int) -> "Filter":
        """The same filter on `count` rows, with `among` and the `alive` rows as one mask."""
        if self.among is None:
            return self if alive is None else self._replace(visible=alive)
        listed = self.among.new_zeros(count + 1).scatter(0, self.among + 1, 1)[1:] > 0
        return self._replace(among=None, visible=listed if alive is None else listed & alive)

    def hidden(self, start: int, stop: int) -> Tensor | None:
        """After `with_mask`: [1 or B, stop - start], true for the rows that do not count."""
        hidden = None if self.visible is None else ~self.visible[None, start:stop]
        conditions = []
        if self.exclude is not None:
            rows = torch.arange(start, stop, device=self.exclude.device)
            conditions += [column[:, None] == rows for column in self.exclude.unbind(1)]
        if self.classes is not None:
            compare = torch.ne if self.same else torch.eq
            conditions.append(compare(self.wanted[:, None], self.classes[start:stop]))
        for condition in conditions:
            hidden = condition if hidden is None else hidden | condition
        return hidden


#: The filter that lets every row through.
EVERY_ROW = Filter()
