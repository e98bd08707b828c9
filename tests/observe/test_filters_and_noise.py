import numpy as np
import pytest
import xarray as xr

import xlim
from tests.support import assert_close, box, noise, sky, trio, wavevectors

SHAPE, SPACING = (9, 10, 11), (2.0, 3.0, 4.0)
KZ, KY, KX = wavevectors(SHAPE, SPACING)
K = np.sqrt(KZ**2 + KY**2 + KX**2)


@pytest.mark.parametrize(
    ("call", "gain"),
    [
        (
            lambda c: c.lim.apply_transfer(lambda perp, par: perp + 2 * par),
            np.sqrt(np.hypot(KY, KX) + 2 * abs(KZ)),
        ),
        (lambda c: c.lim.smooth("9 Mpc"), np.exp(-(K**2) * 81 / (16 * np.log(2)))),
        (lambda c: c.lim.select_modes(0.3, 0.8), (K >= 0.3) & (K < 0.8)),
    ],
)
def test_fourier_filters_equal_the_full_transform(call, gain):
    cube = (box(SHAPE) + 3).where(noise(SHAPE, 1) < 1.5)
    expected = np.fft.ifftn(np.fft.fftn(cube.fillna(cube.mean())) * gain).real
    assert_close(call(cube).values, np.where(cube.isnull(), np.nan, expected))


def test_subtract_mean_treats_each_field_or_channel_alone():
    cube = (box((2, *SHAPE)) + xr.DataArray([5, -3], dims="field")).where(noise(SHAPE, 1) < 1)
    weights = np.exp(box(SHAPE, seed=2))
    assert_close(cube.lim.subtract_mean(), cube - cube.mean(list("zyx")))
    assert_close(
        cube.lim.subtract_mean(weights=weights, per_channel=True),
        cube - cube.weighted(weights).mean(["y", "x"]),
    )


def test_noise_has_the_asked_level_and_differs_between_cubes():
    zero = sky(np.zeros((4, 100, 100)))
    sigma = xr.DataArray([1e-3, 2e-3, np.inf, 0], dims="frequency", attrs={"units": "mK"})
    pair = xr.Dataset({"a": zero, "b": zero}).lim.add_noise(sigma, seed=1)
    np.testing.assert_allclose(pair.a.values.std(axis=(1, 2)), [1, 2, np.nan, 0], rtol=0.03)
    assert abs(xr.corr(pair.a, pair.b)) < 0.03
    xr.testing.assert_identical(zero.lim.add_noise(1, seed=3), zero.lim.add_noise(1, seed=3))


CALLS = {
    "beam": lambda c: c.lim.convolve_beam("6 Mpc"),
    "smooth": lambda c: c.lim.smooth("6 Mpc"),
    "mean": lambda c: c.lim.subtract_mean(),
    "spectrum": lambda c: c.lim.power_spectrum(),
    "wiener": lambda c: c.lim.wiener(signal_power=5),
    "lcb": lambda c: xlim.stack_tracers({"a": c, "b": trio(SHAPE)[0].b}).lim.lcb(
        "a", noise_power=1
    ),
    "posterior": lambda c: (
        c.to_dataset(name="a").lim.posterior("a", noise={"a": 0.5}).reconstruction
    ),
    "peaks": lambda c: c.lim.find_peaks(3),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("value", "message"), [(np.inf, "infinite"), (np.nan, "no data")])
def test_infinities_and_empty_cubes_are_refused(call, value, message):
    cube = box(SHAPE)
    cube[slice(None) if np.isnan(value) else (1, 2, 3)] = value
    with pytest.raises(ValueError, match=message):
        CALLS[call](cube)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8"])
def test_precision_is_kept_and_the_input_is_not_touched(call, dtype):
    cube = trio(SHAPE)[0].a.astype(dtype)
    cube.values.setflags(write=False)
    before = cube.copy(deep=True)
    result = CALLS[call](cube)
    xr.testing.assert_identical(cube, before)
    assert isinstance(result, xr.Dataset) or result.dtype == dtype[1:]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda c: c.lim.smooth("7 Mpc"),
        lambda c: c.lim.subtract_mean(),
        lambda c: c.lim.select_modes(0.3),
        lambda c: c.lim.wiener(signal_power=5, noise_power=9),
    ],
)
def test_an_empty_feed_stays_empty_and_spoils_no_other(call, lazy):
    cube = box((2, *SHAPE))
    cube[1] = np.nan
    result = call(cube.chunk(field=1) if lazy else cube).compute()
    assert result[1].isnull().all()
    assert_close(result[0], call(cube[0]))
