"""The seam that the science is written against: masks, weights, precision and the transform."""

from dataclasses import dataclass

import dask.array as da
import numpy as np
import pytest

import xlim
from tests.support import assert_close, bin_numbers, box, noise, wavevectors
from xlim.compute import threads
from xlim.fourier.binning import BinAxis, Binning
from xlim.fourier.grid import Grid
from xlim.fourier.modes import Modes
from xlim.fourier.products import AllPairs
from xlim.fourier.weighting import Maps

SHAPE = (12, 14, 16)
CALLS = {
    "auto": lambda cube, w: cube[0].lim.power_spectrum(weights=w[0]),
    "cross": lambda cube, w: cube[0].lim.cross_spectrum(cube[1], weights=(w[0], w[1])),
    "splits": lambda cube, w: cube.lim.split_spectrum("field", weights=w),
}


def survey():
    cube = (box((3, *SHAPE)) + box(SHAPE, seed=1)).where(noise((3, *SHAPE), 2) < 1.5)
    return cube.where(cube.z != 4), np.exp(box((3, *SHAPE), seed=3) / 2)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("unit", "weight"), [(1, 1), (1e-6, 1e12), (1e-26, 1e8), (1e12, 1e-24)])
def test_single_precision_holds_in_any_unit(call, unit, weight):
    cube, weights = survey()
    found = CALLS[call]((cube * unit).astype("f4"), (weights * weight).astype("f4"))
    for name, expected in CALLS[call](cube, weights)[["power", "error"]].items():
        assert_close(found[name].values / unit**2, expected.values, 1e-5)


@pytest.mark.parametrize("call", CALLS)
def test_tiles_change_nothing(call, monkeypatch):
    expected = CALLS[call](*survey())
    monkeypatch.setattr(threads, "_PIECE_BYTES", 1)
    assert_close(CALLS[call](*survey()), expected)


def test_a_large_mean_leaks_nothing_through_the_mask():
    cube = (box((32, 64, 64)) + 1e4).astype("f4").where(lambda each: each.x < 150)
    weights = np.full(cube.shape, 0.1, "f4")
    exact = cube.astype(float).lim.power_spectrum(weights=weights).power
    np.testing.assert_allclose(cube.lim.power_spectrum(weights=weights).power, exact, rtol=1e-5)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("value", "weight", "message"),
    [
        (np.inf, 1, "infinite values"),
        (-np.inf, 0, "infinite values"),
        (0, np.inf, "weights hold"),
        (1, np.inf, "weights hold"),
        (1, -1, "weights hold"),
    ],
)
def test_one_bad_voxel_is_found(call, value, weight, message):
    cube, weights = survey()
    cube[:, 5, 5, 5], weights[:, 5, 5, 5] = value, weight
    with pytest.raises(ValueError, match=message):
        CALLS[call](cube, weights)


def test_the_inputs_are_left_as_they_were():
    cube, weights = survey()
    for call in CALLS.values():
        call(cube, weights)
    cube[0].lim.wiener(noise_power=30, bins=1)
    for after, before in zip((cube, weights), survey(), strict=True):
        assert after.identical(before)


@dataclass(frozen=True)
class DirectSum:
    """Voxels at any positions, summed on a grid of another shape."""

    grid: Grid
    positions: np.ndarray
    by_channel = False

    def phases(self):
        k = np.array(wavevectors(self.grid.shape, self.grid.spacing))
        return np.exp(-1j * np.einsum("aijk,azyx->ijkzyx", k, self.positions))

    def start(self, slab, out):
        out[...] = np.einsum("ijkzyx,...zyx->...ijk", self.phases(), slab)[..., : out.shape[-1]]

    def finish(self, pencils):
        return pencils.copy()


@pytest.mark.parametrize("lazy", [False, True])
def test_another_transform_goes_through_the_same_path(lazy):
    grid, edges = Grid((7, 5, 9), (2.0, 3.0, 4.0)), (0.1, 0.5, 0.9)
    transform = DirectSum(grid, 5 * noise((3, 4, 5, 6), 1))
    values, weights = noise((2, 4, 5, 6)) + 2, np.exp(noise((4, 5, 6), 2))[None]
    with xlim.set_options(memory_budget="4 kB"):
        maps = Maps([da.from_array(values, 2) if lazy else values], [weights])
        binning = Binning(grid, (BinAxis("k", edges),))
        sums = Modes(maps, ["cube"], transform).reduce(binning, AllPairs(1))
    number, _ = bin_numbers(grid.shape, grid.spacing, edges)
    for field, found in zip(values, np.asarray(sums), strict=True):
        centred = weights[0] * (field - np.average(field, weights=weights[0]))
        power = abs(np.einsum("ijkzyx,zyx", transform.phases(), centred)) ** 2
        assert_close(found[0], [power[number == n].sum() for n in range(2)])
