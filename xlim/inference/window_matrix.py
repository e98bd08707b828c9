"""The window matrix as a result of its own, and the likelihood that is built on it."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xlim._types import Array, Numbers, PowerLike
from xlim.inference.convolution import Nodes
from xlim.inference.likelihood import GaussianLikelihood
from xlim.inference.sky_model import NAME, everywhere_finite, sky_model
from xlim.models.tables import edges_of

NODE_DIMS = "k_perp_node", "k_par_node"
_NEARLY_ZERO = 1e-6  # of the next node, so that no model is asked for its value at k = 0
_USE = "the expected power is the sum over both nodes of window times the model at those nodes"


def labelled_matrix(like: xr.Dataset, matrix: Array, nodes: Nodes) -> xr.Dataset:
    """Replace the ``power`` of a spectrum by a matrix (*its dimensions, node, node)."""
    power, (k_perp, k_par) = like["power"].variable, nodes
    k_perp = np.append(_NEARLY_ZERO * k_perp[1], k_perp[1:])
    attrs = {"units": "1", "long_name": "window matrix", "description": _USE}
    window = (*power.dims, *NODE_DIMS), matrix.reshape(*power.shape, k_perp.size, k_par.size), attrs
    coords = {
        dim: (dim, k, {"units": "Mpc-1", "long_name": f"{dim.removesuffix('_node')} of the model"})
        for dim, k in zip(NODE_DIMS, (k_perp, k_par), strict=True)
    }
    result = like.drop_vars("power").assign_coords(coords).assign(window=window)
    return result.assign_attrs(stage="window matrix", power_units=power.attrs["units"])


class ModelLikelihood:
    """The log likelihood of a model of the sky's power. It holds no cube, and can be pickled."""

    def __init__(self, matrix: xr.Dataset, likelihood: GaussianLikelihood, used: Numbers) -> None:
        k_perp, k_par = np.meshgrid(*(matrix[dim].values for dim in NODE_DIMS), indexing="ij")
        rows = matrix["window"].values.reshape(used.size, -1)[used]
        matters = rows.any(axis=0)
        self._rows, self._likelihood = np.ascontiguousarray(rows[:, matters]), likelihood
        self._nodes = k_perp.ravel()[matters], k_par.ravel()[matters]
        self._labels, self._units = matrix[["n_modes"]], matrix.attrs["power_units"]

    def __call__(self, model: PowerLike) -> float:
        """Return the log likelihood, up to a constant. It is 0 if the model meets every bin."""
        read = sky_model(model, self._labels, self._units)
        if edges_of(read):
            raise TypeError(
                f"{NAME} is in bins, whose steps the window matrix cannot follow. Give a function "
                "or a table of samples, or use chi_squared with the estimator's expected spectrum."
            )
        # The model may write to its arguments.
        values = everywhere_finite(read)(self._nodes[0].copy(), self._nodes[1].copy())
        return self._likelihood.log_likelihood(self._rows @ values)
