import astropy.units as u
import numpy as np
import pytest
import xarray as xr
from astropy.cosmology import FlatLambdaCDM, LambdaCDM, Planck18, w0waCDM

import xlim
from tests.support import assert_close, box, sky

REST = 115.2712018


@pytest.mark.parametrize(
    "cosmology", [Planck18, LambdaCDM(70, 0.3, 0.5), w0waCDM(68, 0.3, 0.7, w0=-0.9, wa=0.2)]
)
def test_geometry_follows_its_definition(cosmology):
    geometry = sky().lim.assign(cosmology=cosmology).lim.geometry
    near, centre, far = REST / np.array([30.5, 30, 29.5]) - 1
    depth = (cosmology.comoving_distance(far) - cosmology.comoving_distance(near)).value / 16
    width = cosmology.comoving_transverse_distance(centre).value * np.radians(2 / 60)
    assert geometry.redshift == pytest.approx(centre)
    assert geometry.voxel_size == pytest.approx((depth, width, width))
    assert geometry.box_size == pytest.approx((16 * depth, 12 * width, 14 * width))
    assert geometry.voxel_volume == pytest.approx(depth * width**2)


def test_the_ra_step_shrinks_with_cos_dec():
    cube = sky(centre=(10, 60)).assign_coords(ra=10 + np.arange(14) * 2 / 60)
    _, height, width = cube.lim.geometry.voxel_size
    assert width / height == pytest.approx(0.5)


def relabelled(cube, dim, name, values, **attrs):
    return (
        cube.drop_vars(dim)
        .rename({dim: name})
        .assign_coords({name: (name, np.asarray(values), attrs)})
    )


FORMS = {
    "other names": lambda c: c.rename(frequency="nu", dec="Declination", ra="RA"),
    "any order": lambda c: c.transpose("ra", "frequency", "dec"),
    "reversed": lambda c: c[::-1, ::-1, ::-1],
    "MHz": lambda c: relabelled(c, "frequency", "freq", c.frequency * 1e3, units="MHZ"),
    "redshift": lambda c: relabelled(c, "frequency", "redshift", REST / c.frequency - 1),
    "wavelength": lambda c: relabelled(
        c, "frequency", "wavelength", 299.792458 / c.frequency, units="mm"
    ),
    "standard name": lambda c: relabelled(
        c, "frequency", "band", c.frequency, units="GHz", standard_name="radiation_frequency"
    ),
    "axis attribute": lambda c: relabelled(c, "ra", "across", c.ra, units="deg", axis="X"),
    "radians": lambda c: relabelled(c, "dec", "dec", np.radians(c.dec), units="rad"),
    "across RA 0": lambda c: c.assign_coords(ra=(c.ra.values - 170) % 360),
    "galactic": lambda c: c.rename(ra="glon", dec="glat"),
    "labels beside the dimension": lambda c: c.swap_dims(frequency="channel"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_to_label_a_cube_gives_one_spectrum(form):
    cube = FORMS[form](sky())
    assert_close(cube.lim.power_spectrum(), sky().lim.power_spectrum(), 1e-8)
    smooth = cube.lim.smooth("10 Mpc")
    assert smooth.dims == cube.dims
    xr.testing.assert_identical(smooth.coords.to_dataset(), cube.coords.to_dataset())


def test_little_h_is_not_the_hour():
    cube = box().lim.assign(cosmology=FlatLambdaCDM(50, 0.3))
    for dim in "zyx":
        cube[dim].attrs["units"] = "Mpc/h"
    assert cube.lim.geometry.voxel_size == pytest.approx((4, 6, 8))
    edges = cube.lim.power_spectrum(bins=["0.4 h/Mpc", "1 h/Mpc"])
    assert (edges.k_lower.item(), edges.k_upper.item()) == pytest.approx((0.2, 0.5))


@pytest.mark.parametrize("cube", [sky(band=(15, 35)), sky(pixel=120, centre=(0, 60))])
def test_a_wide_field_or_band_gets_one_warning(cube):
    with pytest.warns(xlim.XlimWarning, match=r"by up to \d+%") as caught:
        cube.lim.power_spectrum()
    assert [each.filename for each in caught] == [__file__]


BAD = {
    "has no line": lambda c: c.drop_attrs(deep=False),
    "no RA axis": lambda c: c.rename(ra="pixel"),
    "has no labels": lambda c: c.drop_vars("dec"),
    "not evenly spaced": lambda c: c.drop_isel(frequency=5),
    "negative redshift": lambda c: c.lim.assign(line="HI"),
    r"attrs\['units'\] = 'GHz'": lambda c: c.assign_coords(frequency=c.frequency.values),
    "'nu' and 'frequency'": lambda c: c.expand_dims(nu=[1.0, 2.0]),
    "at least two points": lambda c: c.isel(dec=[3]),
    "is empty": lambda c: c.sel(frequency=slice(31, 29)),
    "past 90 degrees": lambda c: c.assign_coords(dec=c.dec + 40),
    "Unknown cosmology": lambda c: c.assign_attrs(cosmology="__import__('os')"),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_cube_is_refused_by_its_cause(message):
    with pytest.raises(ValueError, match=message):
        BAD[message](sky()).lim.power_spectrum()


def test_a_cube_that_wraps_a_quantity_or_complex_values_is_refused():
    with pytest.raises(TypeError, match="not real numbers"):
        (sky() * 1j).lim.power_spectrum()
    with pytest.raises(TypeError, match="pick one"):
        xlim.power_spectrum(sky().to_dataset(name="a"))
    assert xlim.assign(sky(), rest_frequency=158 * u.um).attrs["rest_frequency"] == pytest.approx(
        299792458 / 158e-6
    )
