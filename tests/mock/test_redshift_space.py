"""Halos in redshift space, against Kaiser's formula, colossus and an N-body simulation."""

import functools
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from colossus.cosmology import cosmology
from colossus.lss import bias, mass_function

import xlim
from tests.support import public
from xlim import mock
from xlim.fourier.grid import Grid
from xlim.mock.lagrangian import LinearField

MODEL = mock.HaloModel("Planck15")


def in_real_space():
    still = functools.partialmethod(LinearField.displacements, redshift_space=False)
    return patch.object(LinearField, "displacements", still)


def planck():
    values = {"H0": 67.74, "Om0": 0.3075, "Ob0": 0.0486, "sigma8": 0.8159, "ns": 0.9667}
    return cosmology.setCosmology("astropy's Planck15", flat=True, persistence="", **values)


def colossus_halos(lightest, redshift):
    """Return the number in a Mpc^3 above a mass, and its mean bias."""
    h = planck().h
    masses = np.geomspace(lightest, 1e16, 2000) * h
    counts = mass_function.massFunction(masses, redshift, "M", "dndlnM", "200m", "tinker08") * h**3
    slopes = bias.haloBias(masses, redshift, "200m", model="tinker10")
    return np.trapezoid(counts, np.log(masses)), np.average(slopes, weights=counts)


def galaxy_fields(grid, lightest, count):
    lightcones = (
        mock.halo_lightcone(grid, min_mass=lightest, seed=seed, redshift_space=True)
        for seed in range(count)
    )
    return [grid.lim.grid_catalog(each.catalog()) for each in lightcones]


@pytest.mark.parametrize(("lightest", "redshift"), [(2e12, 1.0), (1e12, 3.0)])
def test_abundance_bias_and_quadrupole_are_those_of_linear_theory(lightest, redshift):
    grid = mock.empty_box((64,) * 3, voxel_size="20 Mpc", redshift=redshift, cosmology="Planck15")
    moved = galaxy_fields(grid, lightest, 4)
    with in_real_space():
        still = galaxy_fields(grid, lightest, 4)
    density, slope = colossus_halos(lightest, redshift)
    count = np.mean([each.attrs["n_objects"] for each in moved])
    assert count == pytest.approx(density * 1280**3, rel=0.01)
    options = {"bins": [0.005, 0.03], "multipoles": (0, 2), "average_over": "field"}
    real, distorted = (
        xr.concat(each, "field").lim.power_spectrum(**options) for each in (still, moved)
    )
    matter = grid.lim.expected_spectrum(
        lambda k: MODEL.matter_power(k, redshift), bins=options["bins"]
    ).power.item()
    clustering = real.power.sel(multipole=0).item() - 1 / density
    assert np.sqrt(clustering / matter) == pytest.approx(slope, rel=0.04)
    # The same phases in both, so their difference has little cosmic variance.
    beta = _rate(redshift) / slope
    added = (distorted.power - real.power).values.ravel() / clustering
    kaiser = [2 * beta / 3 + beta**2 / 5, 4 * beta / 3 + 4 * beta**2 / 7]
    np.testing.assert_allclose(added, kaiser, rtol=0.1)


def _rate(redshift):
    return planck().Om(redshift) ** 0.55


def test_two_plane_waves_have_their_closed_second_order():
    grid = Grid((16, 16, 16), (4.0, 4.0, 4.0))
    z, y, _ = 2 * np.pi * np.indices(grid.shape) / 16
    field = LinearField(MODEL, grid, np.random.default_rng(0))
    field._white = np.fft.rfftn(0.3 * np.cos(z) + 0.5 * np.cos(y))
    field._amplitude = np.ones_like(field._amplitude)
    moves = field.displacements(np.full(16, 2.0)) * 4 * (2 * np.pi / 64)
    growth, rate = MODEL.growth(2.0), _rate(2.0)
    second = 3 / 14 * 0.3 * 0.5 * growth**2
    along = -0.3 * growth * (1 + rate) * np.sin(z) - second * (1 + 2 * rate) * np.sin(z) * np.cos(y)
    across = -0.5 * growth * np.sin(y) - second * np.cos(z) * np.sin(y)
    np.testing.assert_allclose(moves, [along, across, 0 * z], atol=5e-4)


def test_counted_faint_halos_move_as_listed_ones_do():
    grid = mock.empty_box((32, 32, 32), voxel_size="4 Mpc", redshift=3)
    options = {"star_formation": lambda m, z: (m < 1e11) * m / 1e10, "redshift_space": True}
    listed, summed = (
        mock.paint(
            mock.halo_lightcone(grid, resolved_mass=mass, seed=1, **options), mock.co_model()
        )
        for mass in (None, 1e11)
    )
    assert summed.mean() == pytest.approx(listed.mean().item(), rel=0.01)
    assert summed.var() == pytest.approx(listed.var().item(), rel=0.04)
    assert listed.lim.correlation(summed, bins=[0.05, 0.3]).item() > 0.96


def test_they_cluster_more_like_n_body_halos_than_lognormal_ones_do():
    lognormal, moved = (abs(np.log(against_n_body(each, 2))) for each in (False, True))
    assert (moved < np.log(1.25)).all()
    assert (moved < lognormal)[:, 1:].all()


def against_n_body(moved, count, numbers=(200_000, 50_000, 10_000)):
    """Return the power of the heaviest halos over the simulation's, less shot noise, at z = 7."""
    halos = xlim.read_catalog(public("limpy_halos_L205_z7.00.npz"))
    centres = (np.arange(96) + 0.5) * 205 / 96
    coords = {dim: (dim, centres, {"units": "Mpc/h"}) for dim in "zyx"}
    box = xr.DataArray(np.zeros((96,) * 3), coords).assign_attrs(redshift=7)
    box = box.lim.assign(cosmology="Planck15")

    def clustering(catalog, mass):
        order = np.argsort(-np.asarray(catalog[mass]))
        fields = (box.lim.grid_catalog(catalog[order[:n]], periodic=True) for n in numbers)
        powers = [each.lim.power_spectrum(bins=[0.04, 0.1, 0.2, 0.4]).power for each in fields]
        return np.array(powers) - box.size * box.lim.geometry.voxel_volume / np.c_[list(numbers)]

    options = {"halo_model": mock.HaloModel("Planck15", high_z_correction=True), "min_mass": 8e9}
    with in_real_space():
        drawn = [
            clustering(
                mock.halo_lightcone(box, seed=seed, redshift_space=moved, **options).catalog(),
                "mass",
            )
            for seed in range(10, 10 + count)
        ]
    return np.mean(drawn, axis=0) / clustering(halos, "m")
