"""Read a directed graph from an array, or from NetworkX or SciPy without importing them."""

from typing import Any

import torch
from torch import Tensor

from torch_tln._utils.validation import as_tensor


def as_edges(graph: Any) -> Tensor:
    """[n, n], true at [i, j] for an edge from i to j. An undirected edge goes both ways."""
    if hasattr(graph, "adj") and hasattr(graph, "nodes"):
        graph = [[target in graph.adj[source] for target in graph.nodes] for source in graph.nodes]
    matrix = as_tensor("adjacency", graph.toarray() if hasattr(graph, "toarray") else graph)
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(
            f"adjacency must be a graph with at least one node, or a square array [n, n], not of "
            f"shape {tuple(matrix.shape)}. Turn a list of edges into one of those first."
        )
    if matrix.dtype != torch.bool and not (matrix.float() >= 0).all():
        raise ValueError(
            "adjacency must hold zeros, and positive numbers for edges. To give the weights "
            "themselves, use TLN(weight, bias)."
        )
    if matrix.diagonal().any():
        raise ValueError("The graph has an edge from a node to itself. Remove such loops.")
    return matrix != 0
