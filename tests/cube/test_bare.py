"""Masks, units and marks for no data survive whatever holds them."""

import astropy.units as u
import dask.array as da
import netCDF4
import numpy as np
import pint
import pytest
import xarray as xr
from astropy.cosmology import Planck18
from astropy.utils.masked import Masked

import xlim
from tests.io.layouts import write_fits
from tests.support import assert_close, box, noise, sky

SHAPE = (8, 10, 12)
BAD = noise(SHAPE, 1) > 1
PLAIN = box(np.where(BAD, np.nan, noise(SHAPE)), units="mK")
WRAPPERS = {
    "astropy": lambda v: np.where(BAD, np.nan, v) * u.mK,
    "astropy, masked": lambda v: Masked(v * u.mK, BAD),
    "pint": lambda v: pint.Quantity(np.where(BAD, np.nan, v), "mK"),
    "pint, masked": lambda v: pint.Quantity(np.ma.array(v, mask=BAD), "mK"),
    "pint, lazy": lambda v: pint.Quantity(da.ma.masked_array(da.from_array(v, 4), BAD), "mK"),
}


def saved(cube):
    cube.lim.to_netcdf("cube.nc")
    return xlim.open_cube("cube.nc")


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize(
    "call",
    [
        lambda c: c.lim.power_spectrum().power,
        lambda c: c.lim.to_units("K"),
        lambda c: c.lim.smooth("6 Mpc"),
        lambda c: c.lim.add_noise("1 K", seed=1),
        lambda c: c.lim.subtract_mean(),
        lambda c: xlim.stack_tracers({"a": c, "b": box(SHAPE)}).a,
        saved,
    ],
)
def test_a_wrapped_cube_is_its_plain_twin(wrap, call):
    found, expected = call(box(SHAPE).copy(data=WRAPPERS[wrap](noise(SHAPE)))), call(PLAIN)
    assert_close(found.compute(), expected)
    assert u.Unit(found.attrs["units"]) == u.Unit(expected.units)


@pytest.mark.parametrize("wrap", WRAPPERS)
@pytest.mark.parametrize("label", [lambda v: v, lambda v: box(SHAPE).copy(data=v)])
def test_wrapped_weights_and_noise_are_their_plain_twins(wrap, label):
    cube, sigma = box((2, *SHAPE), units="K")[0], 1 + noise(SHAPE, 2) ** 2
    given, plain = label(WRAPPERS[wrap](sigma)), np.where(BAD, np.nan, sigma)
    assert_close(
        cube.lim.power_spectrum(weights=given).compute(), cube.lim.power_spectrum(weights=plain)
    )
    found = cube.lim.add_noise(given, seed=1).compute()
    assert_close(found, cube.lim.add_noise(plain / 1000, seed=1))


def test_a_models_wavenumbers_are_converted():
    k = np.geomspace(0.01, 10, 30)
    models = [
        xr.DataArray(1 / k, {"k": ("k", k / h, {"units": unit})})
        for h, unit in ((1, "1/Mpc"), (Planck18.h, "h/Mpc"))
    ]
    assert_close(*(PLAIN.lim.wiener(signal_power=each, noise_power=5) for each in models))
    assert_close(*(PLAIN.lim.expected_spectrum(each) for each in models))


@pytest.mark.parametrize(
    ("kind", "attrs", "mark"),
    [
        ("f4", {}, None),
        ("f8", {"valid_min": -100.0}, -500),
        ("i2", {"valid_range": np.array([-100, 100], "i2"), "scale_factor": 0.5}, 101),
        ("i2", {"scale_factor": 0.5}, None),
        ("i4", {"valid_max": np.int32(100)}, 500),
    ],
)
def test_cells_that_netcdf_calls_missing_are_nan(kind, attrs, mark):
    box(SHAPE).coords.to_dataset().to_netcdf("box.nc")
    with netCDF4.Dataset("box.nc", "a") as file:
        variable = file.createVariable("line", kind, tuple("zyx"))
        variable[1:] = (50 * noise(SHAPE)[1:]).clip(-100, 100)
        variable[: mark is not None] = np.full((int(mark is not None), *SHAPE[1:]), mark or 0)
        variable.setncatts(attrs)
    with netCDF4.Dataset("box.nc") as file:
        expected = file["line"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[0]).all()
    np.testing.assert_allclose(xlim.open_cube("box.nc"), expected)


def test_marks_in_a_file_become_nan():
    values = np.where(BAD, -1.6375e30, noise(SHAPE)).astype("f4")
    assert (xlim.open_cube(write_fits(values=values)).isnull() == BAD).all()
    with pytest.warns(xlim.XlimWarning, match="exactly -999"):
        assert (xlim.open_cube(write_fits(values=PLAIN.fillna(-999).values)).isnull() == BAD).all()
    counts = np.where(BAD, -999.0, 3.0)
    assert xlim.open_cube(write_fits(values=counts)).notnull().all()


@pytest.mark.parametrize("weights", [None, 1e-6])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_huge_mark_in_memory_is_refused(weights, dtype):
    cube = box(SHAPE).astype(dtype)
    cube[1, 2, 3] = -1.6375e30
    with pytest.raises(ValueError, match="UNSEEN"):
        cube.lim.power_spectrum(weights=weights)


@pytest.mark.parametrize("mark", [0, -9999])
def test_filled_channels_of_a_noisy_map_are_warned_of(mark):
    with pytest.warns(xlim.XlimWarning, match=f"exactly {mark} in some channels"):
        box(SHAPE).where(lambda c: c.z > 2, mark).lim.power_spectrum()
    assert box(SHAPE).clip(0).lim.power_spectrum().power.min() > 0  # a mock, which gets none


@pytest.mark.parametrize(
    ("unit", "kelvins"), [("mK (Tb)", 1e-3), ("uK_RJ", 1e-6), ("K_RJ", 1), ("mKRJ", 1e-3)]
)
def test_a_labelled_temperature_may_have_a_prefix(unit, kelvins):
    assert_close(sky().assign_attrs(units=unit).lim.to_units("K"), sky() * kelvins)


def test_the_units_of_other_bands_follow_their_definitions():
    cube = sky(band=(249, 251)).lim.assign(line="CII")
    hertz = cube.frequency * u.Unit(cube.frequency.units).to("Hz")
    x = 6.62607015e-34 * hertz / (1.380649e-23 * 2.7255)
    thermodynamic = cube.lim.to_units("mK_CMB")
    assert_close(thermodynamic.values, (cube * np.expm1(x) ** 2 / (x**2 * np.exp(x)) / 1e3).values)
    assert thermodynamic.lim.power_spectrum().power.units == "Mpc3 mK_CMB2"
    assert_close(saved(thermodynamic).lim.to_units("uK").values, cube.values)
    flux = cube.lim.to_units("MJy/sr") * 1e-20 * hertz * 1e9
    assert_close(cube.lim.to_units("nW/m^2/sr").values, flux.values)
