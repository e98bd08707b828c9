"""xarray keeps attributes through coarsen, striding and concat."""

import numpy as np
import pytest
import xarray as xr

import xlim
from tests.support import box, sky
from xlim.cube.shot_noise import shot_noise_of

pytestmark = pytest.mark.filterwarnings("error::xlim.XlimWarning")


def poisson(grid, **options):
    """Return an unclustered catalogue, whose scatter is its shot noise."""
    generator = np.random.default_rng(0)
    if "x" in grid.dims:
        limits = {dim: grid[dim].values[[1, -2]] for dim in "zyx"}
    else:
        z = grid.attrs["rest_frequency"] / (grid.frequency.values * 1e9) - 1
        limits = {"ra": grid.ra.values[[1, -2]], "dec": grid.dec.values[[1, -2]], "z": z[[1, -2]]}
    table = {k: generator.uniform(min(v), max(v), 40_000) for k, v in limits.items()}
    return grid.lim.grid_catalog(table, **options)


@pytest.mark.parametrize("grid", [box((24, 24, 24)), sky((24, 24, 24))], ids=["box", "sky"])
@pytest.mark.parametrize(
    ("change", "averaged"),
    [
        (lambda c: c, 1),
        (lambda c: c[3:, ::-1, :9], 1),
        (lambda c: c[::2, 1::2, ::3], 1),
        (lambda c: c.coarsen(dict.fromkeys(c.dims, 2)).mean(), 8),
        (lambda c: c[1:21, ::-1, ::2].coarsen({c.dims[0]: 4, c.dims[1]: 2}).mean(), 8),
    ],
)
def test_shot_noise_follows_the_voxels(grid, change, averaged):
    galaxies = poisson(grid)
    galaxies.lim.to_netcdf("galaxies.nc")
    found = shot_noise_of(change(xlim.open_cube("galaxies.nc")))
    assert found == pytest.approx((averaged * 40_000 / 24**3) ** -0.5)


def test_uneven_shot_noise_follows_too():
    galaxies = poisson(box((24, 24, 24)), mean="channel")
    coarse = galaxies.coarsen(y=2, x=2).mean()
    np.testing.assert_allclose(shot_noise_of(coarse), galaxies.shot_noise / 2)


def test_a_change_that_cannot_be_told_for_sure_is_reported():
    galaxies = poisson(box((24, 24, 24)))
    with pytest.warns(xlim.XlimWarning, match="taken to be means"):
        found = shot_noise_of(galaxies.coarsen(x=3).mean())
    assert found == pytest.approx(galaxies.attrs["shot_noise"] / 3**0.5)
    beyond = galaxies.assign_coords(z=galaxies.z + 48)
    for joined in xr.concat([galaxies, beyond], "z"), xr.concat([galaxies, galaxies], "field"):
        with pytest.warns(xlim.XlimWarning, match="joined"):
            shot_noise_of(joined)


@pytest.mark.parametrize(
    "use", [lambda c: c.lim.to_units("Jy/sr"), lambda c: c.lim.match_beam("9 arcmin")]
)
def test_joined_bands_are_noticed_until_their_beam_is_set(use):
    cube = sky().lim.assign(units="Jy/beam")
    bands = cube[:8].lim.assign(beam="6 arcmin"), cube[8:].lim.assign(beam="3 arcmin")
    joined = xr.concat(bands, "frequency")
    with pytest.warns(xlim.XlimWarning, match="beyond those that its beam"):
        use(joined)
    use(joined.lim.assign(beam=["6 arcmin"] * 8 + ["3 arcmin"] * 8))
    use(bands[0][::2].assign_coords(frequency=bands[0].frequency[::2] + 1))


def test_other_pixels_are_noticed_until_the_unit_is_confirmed():
    cube = sky().lim.to_units("Jy/pixel")
    cube.lim.to_fits("cube.fits")
    for each in cube, xlim.open_cube("cube.fits"):
        summed = each.coarsen(dict.fromkeys(each.dims[1:], 2)).sum()
        with pytest.warns(xlim.XlimWarning, match="4 times the area"):
            summed.lim.to_units("uK")
        confirmed = summed.lim.assign(units="Jy/pixel").lim.to_units("uK")
        np.testing.assert_allclose(confirmed, sky().coarsen(dec=2, ra=2).mean(), atol=1e-4)
        assert "pixel_area" not in confirmed.attrs
