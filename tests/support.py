"""Small cubes, and slow but plain calculations to check xlim against."""

import contextlib
import os
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import xlim

CYLINDRICAL = {"k_perp": None, "k_par": None}
ROOT = Path(__file__).parent.parent
quiet = pytest.mark.filterwarnings("ignore::xlim.XlimWarning")


def public(name):
    """Return the path of a public data file, or skip the test."""
    path = Path(ROOT, os.environ.get("XLIM_TEST_DATA", "missing"), name)
    if not path.exists():
        pytest.skip(f"{name} is not in XLIM_TEST_DATA")
    return path


def noise(shape, seed=0, dtype=float):
    return np.random.default_rng(seed).standard_normal(shape).astype(dtype)


def box(values=(8, 10, 12), spacing=(2.0, 3.0, 4.0), seed=0, extra=("field", "split"), **attrs):
    values = noise(values, seed) if isinstance(values, tuple) else values
    axes = zip("zyx", values.shape[-3:], spacing, strict=True)
    coords = {dim: (dim, step * np.arange(n), {"units": "Mpc"}) for dim, n, step in axes}
    return xr.DataArray(values, coords, (*extra[: values.ndim - 3], *"zyx"), attrs=attrs)


def sky(values=(16, 12, 14), seed=0, centre=(170, 52.5), pixel=2.0, band=(29.5, 30.5)):
    values = noise(values, seed) if isinstance(values, tuple) else values
    grid = xlim.mock.empty_cube(
        values.shape,
        band=[f"{edge} GHz" for edge in band],
        pixel_size=f"{pixel} arcmin",
        line="CO(1-0)",
        centre=centre,
    )
    return grid.copy(data=values).assign_attrs(units="uK")


def trio(shape=(12, 14, 16), seed=0):
    """Return three noisy tracers of one white signal, and that signal."""
    signal, *own = (box(shape, seed=10 * seed + i) for i in range(4))
    cubes = {"a": signal + own[0], "b": 2 * signal + 1.5 * own[1], "c": own[2] - 0.5 * signal}
    return xlim.stack_tracers(cubes), signal


def wavevectors(shape, spacing):
    axes = (2 * np.pi * np.fft.fftfreq(n, step) for n, step in zip(shape, spacing, strict=True))
    return np.meshgrid(*axes, indexing="ij")


def bin_numbers(shape, spacing, bins):
    """Return each mode's flat bin, or -1, and the number of bins."""
    kz, ky, kx = wavevectors(shape, spacing)
    pairs = (
        [(np.hypot(ky, kx), bins["k_perp"]), (abs(kz), bins["k_par"])]
        if isinstance(bins, dict)
        else [(np.sqrt(kz**2 + ky**2 + kx**2), bins)]
    )
    number, count, outside = 0, 1, (kz == 0) & (ky == 0) & (kx == 0)
    for k, edges in pairs:
        index = np.digitize(k, edges) - 1
        outside = outside | (index < 0) | (index >= len(edges) - 1)
        number, count = number * (len(edges) - 1) + index, count * (len(edges) - 1)
    return np.where(outside, -1, number), count


def plain_power(a, b, spacing, bins, weights=1.0):
    """Return the cross power and the independent modes in flat bins, by the full transform."""
    weights = np.where(np.isnan(a + b), 0, weights)
    fa, fb = (
        np.fft.fftn(np.nan_to_num(v - np.nansum(v * weights) / weights.sum()) * weights)
        for v in (a, b)
    )
    power = (fa * fb.conj()).real * np.prod(spacing) / a.size / np.mean(weights**2)
    number, count = bin_numbers(a.shape, spacing, bins)
    means = [power[number == i].mean() if (number == i).any() else np.nan for i in range(count)]
    return np.array(means), np.bincount(number[number >= 0], minlength=count) / 2


@contextlib.contextmanager
def no_computing():
    def refuse(*args, **kwargs):
        raise AssertionError("A lazy result was computed early.")

    with dask.config.set(scheduler=refuse):
        yield


def assert_close(actual, expected, rtol=1e-9):
    """Compare values relative to the largest, and everything else exactly."""
    if isinstance(expected, xr.Dataset):
        assert set(actual) == set(expected)
        for name in expected:
            assert_close(actual[name], expected[name], rtol)
        return
    if isinstance(expected, xr.DataArray):
        assert (actual.dims, actual.dtype) == (expected.dims, expected.dtype)
        xr.testing.assert_allclose(actual.coords.to_dataset(), expected.coords.to_dataset())
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * scale)
