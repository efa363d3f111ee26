"""The screen for any device: matrix products in floating point, whose round-off has a bound."""

import torch
from torch import Tensor

from torch_tln._utils.numerics import CHUNK, chunks, dot_error
from torch_tln.search.ranking import among, exhaustive
from torch_tln.search.screen import Screen

#: Cues searched at a time, at most.
BATCH = 1024
#: Runners-up that each cue keeps beyond the k it is asked for, in full and in narrow products.
SPARE, NARROW_SPARE = 8, 48
#: With this many cues, a copy of each tile of keys costs little beside its product.
MANY = 128
#: With this many keys, narrow products save more than it costs to rank the runners-up.
NARROW_KEYS = 1 << 15
#: Rounding both sides to bfloat16 moves q·p by at most this share of |q| |p|. Tensor cores also cut
#: their sums short where others round them, for which the usual allowance is doubled.
NARROW_ERROR = (1 + 2**-8) ** 2 - 1


class FloatScreen(Screen):
    """The `lengths` of the centred keys. The products are taken with the keys themselves."""

    def __init__(self, keys: Tensor) -> None:
        super().__init__(keys)
        with torch.inference_mode(False):
            self.lengths = keys.new_zeros(self.slots, dtype=self.centre.dtype)

    def find(self, cues: Tensor, keys: Tensor, k: int, exclude: Tensor | None) -> Tensor:
        """The rows [B, k] of the nearest keys. A batch with no close call costs one host sync."""
        found = []
        for part in chunks(len(cues), max(CHUNK // BATCH, k)):
            some, barred = cues[part], None if exclude is None else exclude[part]
            large = len(some) >= MANY and len(keys) >= NARROW_KEYS
            narrow = (
                large
                and cues.dtype == self.centre.dtype == torch.float32
                and has_bfloat16(keys.device)
            )
            found.append(self._find(some, keys, k, barred, narrow))
        return torch.cat(found)

    def _find(
        self, cues: Tensor, keys: Tensor, k: int, exclude: Tensor | None, narrow: bool
    ) -> Tensor:
        """Close calls on a cue's shortlist are ranked in float64.

        If they may reach beyond the list, the cue starts again in the next wider type.
        """
        width = k + (NARROW_SPARE if narrow else SPARE)
        rows, lower, upper = self.shortlist(cues, keys, width, exclude, narrow)
        found = rows[:, :k].contiguous()
        unsure = (~(lower[:, :k] > upper[:, 1 : k + 1]).all(1)).nonzero()[:, 0]
        if len(unsure) == 0:
            return found
        rivals = ~(upper < lower[:, :k].amin(1, keepdim=True))
        close, crowded = unsure[~rivals[unsure, -1]], unsure[rivals[unsure, -1]]
        if len(close):
            found[close] = among(cues[close], keys, rows[close], rivals[close], k)
        if len(crowded):
            rest, barred = cues[crowded], None if exclude is None else exclude[crowded]
            found[crowded] = (
                self._find(rest, keys, k, barred, narrow=False)
                if narrow
                else exhaustive(rest, keys, k, barred)
            )
        return found

    def shortlist(
        self, cues: Tensor, keys: Tensor, width: int, exclude: Tensor | None, narrow: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The rows [B, width] with the highest upper bounds, in order, and both bounds on each.

        The scores are known up to a constant per cue. Places beyond the keys have bounds of -∞, and
        the lower bounds are NaN for a cue whose scores may have overflowed.
        """
        size, centred = cues.shape[1], len(cues) >= MANY or narrow
        centre, lengths = self.centre, self.lengths[self.first : self.first + len(keys)]
        q = cues - centre
        # A score is within `strength` × `reach` + `slack`, of which the first belongs to the cue.
        gamma, underflow = (
            2 * dot_error(size, q.dtype),
            (size * torch.finfo(lengths.dtype).tiny) ** 0.5,
        )
        squares = lengths.to(q.dtype).square()
        slack = 2 * dot_error(size, lengths.dtype) * squares + 2 * underflow**2
        reach = (lengths if centred else lengths + centre.norm()).to(q.dtype) + underflow
        # The squares of a huge cue overflow long before its scores do.
        length = q.norm(dim=1).minimum(q.abs().amax(1) * size**0.5) + underflow
        strength = length * (2 * gamma + NARROW_ERROR if narrow else gamma)

        upper = q.new_full((len(q), width), -torch.inf)
        rows, offsets = torch.zeros_like(upper, dtype=torch.long), slack - squares / 2
        for tile in chunks(len(keys), max(len(q), size // (1 if centred else 4))):
            p = keys[tile].to(q.dtype)
            p = p - centre if centred else p
            bounds = torch.addr(offsets[tile], strength, reach[tile])
            bounds = bounds.add_(narrow_product(q, p)) if narrow else bounds.addmm_(q, p.T)
            if exclude is not None:
                numbers = torch.arange(tile.start, tile.start + len(p), device=q.device)
                bounds.masked_fill_(exclude[:, None] == numbers, -torch.inf)
            top, column = bounds.topk(min(width, len(p)), sorted=False)
            upper, place = torch.cat([upper, top], 1).topk(width)
            rows = torch.cat([rows, column + tile.start], 1).gather(1, place)
        lower = upper - 2 * (strength[:, None] * reach[rows] + slack[rows])
        safe = (length + reach.max()) * reach.max() < torch.finfo(q.dtype).max / 8
        return rows, torch.where(safe[:, None], lower, torch.nan), upper

    def _write(self, slot: int, keys: Tensor) -> None:
        for part in chunks(*keys.shape):
            lengths = (keys[part] - self.centre).norm(dim=1)
            self.lengths[slot + part.start : slot + part.start + len(lengths)] = lengths

    def _erase(self, start: int, stop: int) -> None:
        self.lengths[start:stop] = 0


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device multiplies bfloat16 in hardware, and gives the sums in float32."""
    nvidia = device.type == "cuda" and torch.version.hip is None
    return nvidia and torch.cuda.get_device_capability(device) >= (8, 0)


def narrow_product(q: Tensor, p: Tensor) -> Tensor:
    """q pᵀ with both rounded to bfloat16, and summed in float32."""
    q, p = q.bfloat16(), p.bfloat16()
    return torch.mm(q, p.T, out_dtype=torch.float32) if q.is_cuda else q.float() @ p.float().T
