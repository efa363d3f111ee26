import networkx as nx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import seeds
from torch_tln import CSTLN, TLN


def test_an_undirected_path_is_the_chain():
    network, chain = TLN.from_graph(nx.path_graph(7), epsilon=0.9, delta=2, theta=3), CSTLN(7, c=3)
    torch.testing.assert_close((network.weight, network.bias), (chain.weight, chain.bias))


def test_a_directed_cycle_has_one_unstable_fixed_point_and_oscillates_along_its_edges():
    network = TLN.from_graph([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
    fixed = network.equilibria()
    assert (fixed.support.tolist(), fixed.stable.tolist()) == ([[True] * 3], [False])
    torch.testing.assert_close(fixed.state, torch.full((1, 3), 1 / 3.25))
    late = network.trajectory([0.3, 0.1, 0.1], torch.linspace(0, 100, 400))[200:]
    leaders = late.argmax(1).unique_consecutive()
    assert len(leaders) > 9
    assert (leaders.diff() % 3 == 1).all()
    assert (late[-60:].amax(0) - late[-60:].amin(0)).min() > 0.5


@given(st.integers(1, 8), st.floats(0.1, 0.9), seeds)
def test_the_stable_supports_of_an_undirected_graph_are_its_maximal_cliques(n, density, seed):
    graph = nx.gnp_random_graph(n, density, seed)
    fixed = TLN.from_graph(graph, epsilon=0.26, delta=0.53).equilibria()
    supports = sorted(row.nonzero()[:, 0].tolist() for row in fixed.support[fixed.stable])
    assert supports == sorted(map(sorted, nx.find_cliques(graph)))


def test_every_form_of_a_graph_gives_the_same_network():
    graph = nx.DiGraph([("b", "a", {"weight": 7}), ("a", "c")])
    expected = torch.tensor([[0, -1.5, -1.5], [-0.75, 0, -1.5], [-1.5, -0.75, 0]])
    array = nx.to_numpy_array(graph)
    forms = graph, nx.MultiDiGraph(graph), array, array > 0, nx.to_scipy_sparse_array(graph)
    for form in (*forms, torch.tensor(array).float().to_sparse()):
        assert torch.equal(TLN.from_graph(form).weight, expected)
    assert TLN.from_graph(torch.tensor(array)).weight.dtype == torch.float64


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        ([(0, 1), (1, 2), (2, 0)], {}, "square"),
        (nx.Graph(), {}, "at least one node"),
        (nx.Graph([(0, 0)]), {}, "to itself"),
        ([[0, -1], [1, 0]], {}, "positive"),
        ([[0, float("nan")], [1, 0]], {}, "positive"),
        ([[0]], {"epsilon": 1}, "epsilon"),
        ([[0]], {"theta": 0}, "theta"),
    ],
)
def test_bad_input_is_named(graph, options, message):
    with pytest.raises(ValueError, match=message):
        TLN.from_graph(graph, **options)
