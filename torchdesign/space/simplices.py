"""The simplices between runs, and a search of all of them at once (Ellis et al., algorithm 2)."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import torch
from scipy.spatial import Delaunay, QhullError, cKDTree
from torch import Tensor

from torchdesign.space.arrays import Array

# About how many Delaunay simplices each run adds, for 1 to 6 inputs.
_SIMPLICES_PER_RUN = (1, 2, 6, 16, 60, 200)
MAX_TRIANGULATED = 30_000
MAX_SEARCHED = 2000
_STEPS = 25


def delaunay_cells(U: Array) -> Array | None:
    """The `m x (d + 1) x d` corners of the Delaunay simplices; None if there would be too many, or none."""
    U = np.unique(U, axis=0)
    n, d = U.shape
    if n <= d or d > len(_SIMPLICES_PER_RUN) or n * _SIMPLICES_PER_RUN[d - 1] > MAX_TRIANGULATED:
        return None
    if d == 1:
        return np.stack([U[:-1], U[1:]], axis=1)
    try:
        return U[Delaunay(U, qhull_options="QJ Qbb").simplices]  # joggled, as a cube's corners share a sphere
    except QhullError:
        return None


def local_cells(U: Array, seeds: Array) -> Array:
    """A bounded stand-in for the triangulation: each seed point with its `d` nearest runs."""
    nearest = cKDTree(U).query(seeds, k=list(range(1, min(U.shape) + 1)))[1]
    return np.concatenate([seeds[:, None], U[nearest]], axis=1)


def cell_maxima(function: Callable[[Tensor], Tensor], cells: Array) -> Array:
    """The distinct points that maximise `function` in each cell, by projected gradient ascent on the corners' weights.

    Past `MAX_SEARCHED` cells, only those with the largest value at their centre are searched.
    """
    corners = torch.from_numpy(cells)
    k = corners.shape[1]
    with torch.no_grad():
        if len(corners) > MAX_SEARCHED:
            corners = corners[function(corners.mean(dim=1)).topk(MAX_SEARCHED).indices]
        # A thin simplex has a peak near each long edge, so start from the best of its centre, corners and edges.
        eye = torch.eye(k, dtype=torch.float64)
        edges = [(eye[i] + eye[j]) / 2 for i, j in combinations(range(k), 2)] if k <= 5 else []
        starts = torch.stack([eye.mean(dim=0), *eye, *edges])
        weights = starts[torch.stack([function(start @ corners) for start in starts]).argmax(dim=0)]

    def value_and_slope(weights: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = weights.clone().requires_grad_()
            value = function((leaf[:, None] @ corners)[:, 0])
            (slope,) = torch.autograd.grad(value.sum(), leaf)
        # Only what can move counts toward the step's length: not a corner with no weight that would lose more.
        slope = slope - (slope * weights).sum(dim=1, keepdim=True)
        size = torch.where((weights > 0) | (slope > 0), slope.abs(), 0.0).amax(dim=1, keepdim=True)
        return value.detach(), slope / size.clamp_min(1e-12)

    value, slope = value_and_slope(weights)
    stride = torch.full_like(weights[:, :1], 0.1)
    for _ in range(_STEPS):
        moved = _onto_simplex(weights + stride * slope)
        new_value, new_slope = value_and_slope(moved)
        better = (new_value > value)[:, None]
        weights, slope = torch.where(better, moved, weights), torch.where(better, new_slope, slope)
        value, stride = torch.maximum(value, new_value), stride * torch.where(better, 1.3, 0.35)
    points = (weights[:, None] @ corners)[:, 0].numpy()
    return points[np.sort(np.unique(points.round(4), axis=0, return_index=True)[1])]


def _onto_simplex(weights: Tensor) -> Tensor:
    """The nearest non-negative weights that sum to 1."""
    sums = weights.sort(dim=1, descending=True).values.cumsum(dim=1)
    shift = ((sums - 1) / torch.arange(1, weights.shape[1] + 1)).amax(dim=1, keepdim=True)
    return (weights - shift).clamp_min(0)
