import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from tests.support import seeds
from torch_tln.codec import initialisation
from torch_tln.codec.span import Span


@given(st.integers(2, 5), st.integers(2, 20), seeds)
def test_the_mixtures_are_the_points_that_are_no_vertices(size, more, seed):
    torch.manual_seed(seed)
    points = torch.randn(size + more, size, dtype=torch.float64)
    vertices = sorted(ConvexHull(points.numpy()).vertices.tolist())
    keys = points @ torch.randn(size, 9, dtype=torch.float64) + 100
    span, rows = Span(keys), torch.arange(len(keys))
    gaps = initialisation.gaps(span, rows, initialisation.outward_normals(span, rows))
    assert rows[gaps > 0].tolist() == vertices
    mixture = initialisation.find_mixture(span, keys)
    if mixture is None:
        assert len(vertices) == len(keys)
    else:
        assert gaps[mixture] <= initialisation.MIXTURE_GAP[0] * span.limit[mixture]
