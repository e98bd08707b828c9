"""Calls that describe, observe, clean, write and read cubes."""

import dataclasses
from pathlib import Path

import numpy as np

import xlim
from tests.released.second.models import high_pass, measured_transfer
from tests.released.second.surveys import CYLINDRICAL
from tests.released.second.table import Table

CALLS = Table()
add = CALLS.add


def corner(cube):
    """Return a few voxels, for calls whose results do not need more."""
    return cube[..., 4:8, :4, 1:6]


def widths(beam):
    names = ("major", "minor", "position_angle", "reference_frequency")
    return {name: getattr(beam, name) for name in names}


def extent(s):
    geometry = xlim.geometry(s.a)
    assert isinstance(geometry, xlim.Geometry)
    derived = ("box_size", "k_range", "volume", "voxel_volume")
    return dataclasses.asdict(geometry) | {name: getattr(geometry, name) for name in derived}


def reopened(write, result, path, read):
    write(result, path)
    return read(path)


def written(path, text):
    Path(path).write_text(text)
    return path


add("Beam", "sky", lambda s: widths(corner(s.c).lim.assign(beam=xlim.Beam("0.1 deg")).lim.beam))
add("beam", ("masked box", "sky", "wide"), lambda s: widths(xlim.beam(s.a)))
add("Geometry and geometry", ("box", "sky", "wide"), extent)
add("assign", "sky", lambda s: corner(s.a).lim.assign(line="CO(2-1)", cosmology="WMAP9", units="K"))
add("cut", "sky", lambda s: s.a.lim.cut(redshift=(2.83, 2.85), dec=(52.5, None), ra=(169.9, 170.1)))
add("stack_tracers", "sky", lambda s: xlim.stack_tracers({"a": corner(s.a), "b": corner(s.b).T}))
for units in ("mK", "Jy/sr", "Jy/beam", "Jy/pixel", "K_CMB", "nW/m2/sr"):
    label = f"to_units, {units.replace('/', ' per ')}"
    add(label, "sky", lambda s, units: corner(s.a).lim.to_units(units), units=units)

add("add_noise", "sky", lambda s: corner(s.a).lim.add_noise(corner(s.sigma), seed=1))
add("apply_transfer", "sky float32", lambda s: s.a.lim.apply_transfer(high_pass))
add(
    "apply_transfer, measured transfer",
    "sky",
    lambda s: s.a.lim.apply_transfer(measured_transfer(s)),
)
add("coadd", "sky", lambda s: corner(s.splits).lim.coadd(["feed", "half"], noise=corner(s.sigma)))
add("difference", "sky", lambda s: corner(s.splits[0]).lim.difference("half", noise="2 uK"))
add("convolve_beam", "sky", lambda s: corner(s.a).lim.convolve_beam("4 arcmin"))
add(
    "convolve_beam, chromatic",
    "wide",
    lambda s: corner(s.b).lim.convolve_beam(xlim.beam(corner(s.a)), periodic=True),
)
add("match_beam", "wide", lambda s: corner(s.a).lim.match_beam())
add("match_beam, given", "sky float32", lambda s: corner(s.a).lim.match_beam("7 arcmin"))
add("select_modes", "sky", lambda s: corner(s.a).lim.select_modes(0.3, 0.7))
add("smooth", "sky", lambda s: corner(s.a).lim.smooth("9 Mpc"))
add(
    "subtract_mean",
    "sky",
    lambda s: corner(s.a).lim.subtract_mean(weights=corner(s.weights), per_channel=True),
)
add("grid_catalog", ("box", "wide"), lambda s: corner(s.a).lim.grid_catalog(s.catalog))
add(
    "grid_catalog, selected",
    "sky",
    lambda s: corner(s.a).lim.grid_catalog(
        s.catalog, weights="flux", mean="channel", selection=corner(s.weights)
    ),
)
add("grid_catalog, clouds", "sky", lambda s: corner(s.a).lim.grid_catalog(s.catalog, method="cic"))
add(
    "grid_fluxes",
    "sky",
    lambda s: corner(s.a).lim.grid_fluxes(
        s.catalog, flux="flux", flux_units="Jy km/s", width="500 km/s"
    ),
)
add("stack_on", "sky", lambda s: s.a.lim.stack_on(s.catalog, size=3, weights=s.weights, seed=1))
for method in ("pca", "polynomial"):
    add(
        f"foreground_modes, {method}",
        "sky",
        lambda s, **options: s.dirty.lim.foreground_modes(2, **options),
        method=method,
        weighted=True,
    )
add(
    "remove_foregrounds",
    ("sky", "sky float32"),
    lambda s: s.dirty.lim.remove_foregrounds(2, weights=s.weights),
)

add(
    "to_fits and open_cube",
    ("sky float32", "wide"),
    lambda s: reopened(xlim.to_fits, corner(s.a), "cube.fits", xlim.open_cube),
)
add(
    "to_netcdf and open_dataset",
    "sky",
    lambda s: reopened(
        xlim.to_netcdf, s.tracers.lim.covariance(bins=CYLINDRICAL), "result.nc", xlim.open_dataset
    ),
)
add("to_zarr", "sky", lambda s: reopened(xlim.to_zarr, corner(s.a), "cube.zarr", xlim.open_dataset))
add(
    "read_catalog",
    "sky",
    lambda s: xlim.read_catalog(written("a.csv", "RA,DEC,z,S\n11:20:00,+52:30:00,2.8,4\n")),
)
add(
    "read_power",
    "sky",
    lambda s: xlim.read_power(
        written("a.dat", "# k/h P\n" + "".join(f"{k} {9 / k}\n" for k in np.geomspace(0.01, 3, 5)))
    ),
)
