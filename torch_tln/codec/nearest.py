"""The encoder for any number of patterns."""

from collections.abc import Callable
from typing import Any, Self

from torch import Tensor

from torch_tln._numerics import exact_products, is_abstract
from torch_tln.codec.encoder import Affine, Encoder
from torch_tln.search.neighbours import Neighbours, nearest_traceable
from torch_tln.search.voronoi import voronoi_radius


class NearestEncoder(Encoder):
    """The target is the attractor of the nearest stored pattern, the oldest if several tie.

    This is exact nearest-neighbour search behind the encoder's interface. Nothing is left to
    integrate, and each radius is at its limit. It is not affine, so the SDP does not apply.
    """

    def __init__(self) -> None:
        super().__init__()
        self._neighbours: Neighbours | None = None

    def fit(self, kept: int) -> None:
        self._neighbours = None

    def forward(self, cues: Tensor) -> Tensor:
        with exact_products(cues.device):
            rows = cues.detach().reshape(-1, cues.shape[-1]).to(self.network.bias.dtype)
            return self.network.attractors(self.locate(rows).reshape(cues.shape[:-1]))

    def locate(self, cues: Tensor) -> Tensor:
        if is_abstract(cues):
            return nearest_traceable(cues, self.keys)
        return self._search().nearest(cues)

    def affine(self) -> Affine:
        raise NotImplementedError(
            'The nearest encoder is not affine, so the SDP does not apply. Use method="lp", '
            "whose radii are exact for this encoder."
        )

    def radii(self, cues: Tensor, attractor: Tensor, norm: float) -> tuple[Tensor, Tensor]:
        radius = voronoi_radius(self._search(), cues, attractor, norm)
        return radius, radius

    def _search(self) -> Neighbours:
        """Built at the first recall after a change, so that storing stays O(1)."""
        if self._neighbours is None:
            self._neighbours = Neighbours(self.keys)
        return self._neighbours

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._neighbours = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_neighbours": None}
