"""Interpolating a smooth function of a wavenumber from its values at a few nodes.

The first node is 0, and serves only that. Between the others the interpolation is cubic in log k.
"""

from __future__ import annotations

import numpy as np

from xlim._types import Numbers

_POINTS = 4


def nodes_among(wavenumbers: Numbers, spacing: float, reach: float, sparse: float) -> Numbers:
    """Pick nodes a factor ``spacing`` apart from a grid's rising wavenumbers, which start at 0.

    So the lowest modes, where a spectrum is steepest, are not interpolated at all. More nodes
    follow, a factor ``sparse`` apart, as far as ``reach``.
    """
    nodes = list(wavenumbers[:2])
    for k in wavenumbers[2:]:
        if k >= spacing * nodes[-1]:
            nodes.append(k)
    if len(nodes) > 2 and wavenumbers[-1] < np.sqrt(spacing) * nodes[-1]:
        nodes.pop()  # nodes that nearly coincide would magnify a model's kinks
    if nodes[-1] < wavenumbers[-1]:
        nodes.append(wavenumbers[-1])
    count = int(np.ceil(np.log(max(reach / nodes[-1], 1)) / np.log(sparse)))
    return np.append(nodes, nodes[-1] * sparse ** np.arange(1, count + 1))


def stencils(nodes: Numbers, points: Numbers) -> tuple[Numbers, Numbers]:
    """Return the nodes that each point draws on, and their weights: both (neighbour, point)."""
    logs, at = np.log(nodes[1:]), np.log(points.clip(nodes[1], nodes[-1]))
    count = min(_POINTS, logs.size)
    first = (np.searchsorted(logs, at) - count // 2).clip(0, logs.size - count)
    places = first + np.arange(count)[:, None]
    near, weights = logs[places], np.ones(places.shape)
    for own in range(count):  # Lagrange's polynomials
        for other in (n for n in range(count) if n != own):
            weights[own] *= (at - near[other]) / (near[own] - near[other])
    return np.where(points > 0, places + 1, 0), weights


def interpolation_matrix(nodes: Numbers, points: Numbers) -> Numbers:
    """Return the matrix (point, node) that takes values at the nodes to values at the points."""
    places, weights = stencils(nodes, points)
    matrix = np.zeros((points.size, nodes.size))
    np.add.at(matrix, (np.arange(points.size), places), weights)
    return matrix
