"""Small surveys made with plain NumPy: the inputs of the second release's calls."""

import functools
from types import SimpleNamespace

import numpy as np
import xarray as xr

import xlim

SHAPE = (10, 8, 9)
CYLINDRICAL = {"k_perp": 3, "k_par": 2}
BOXES = ("box", "masked box")
SKIES = ("sky", "sky float32")
FLAT = (*BOXES, *SKIES)
_BEAMS = {
    "masked box": ("6 Mpc", "4 Mpc"),
    "sky": (xlim.Beam("5 arcmin", "4 arcmin", "20 deg"), "3 arcmin"),
    "wide": (xlim.Beam("5 deg", reference_frequency="1.2 GHz"), "3 deg"),
}


def draw(seed, shape=SHAPE):
    return np.random.default_rng(seed).standard_normal(shape)


def smoothed(values, width):
    """Return a field of unit variance, whose power falls steeply past 1 / width voxels."""
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in values.shape[-3:]), indexing="ij")
    gain = 1 / (1 + width**2 * sum(each**2 for each in k))
    field = np.fft.ifftn(np.fft.fftn(values, axes=(-3, -2, -1)) * gain, axes=(-3, -2, -1)).real
    return field / field.std()


def axes_of(place, shape):
    """Return the axes of a box, of a CO field, or of 40 degrees of HI from z = 0.09 to 0.29."""
    depth, rows, columns = (np.arange(n) - (n - 1) / 2 for n in shape)
    if place in BOXES:
        steps = {"z": 2.9 * depth, "y": 3.7 * rows, "x": 4.3 * columns}
        return {dim: (dim, at - at[0], {"units": "Mpc"}) for dim, at in steps.items()}
    middle, channel, dec, pixel = (
        (1.2e9, 2.2e7, -25, 4.5) if place == "wide" else (3e10, 4.7e7, 52.5, 0.05)
    )
    return {
        "frequency": ("frequency", middle + channel * depth, {"units": "Hz"}),
        "dec": ("dec", dec + pixel * rows, {"units": "deg"}),
        "ra": ("ra", 170 + pixel * columns / np.cos(np.radians(dec)), {"units": "deg"}),
    }


def catalog_in(axes, count):
    """Return objects at random, a few of which are outside the axes."""
    generator, catalog = np.random.default_rng(20), {}
    for dim, (_, at, _) in axes.items():
        catalog[dim] = at[0] + (at[1] - at[0]) * generator.uniform(-0.6, len(at) - 0.5, count)
    if "frequency" in catalog:
        rest = 115271201800.0 if axes["frequency"][1][0] > 1e10 else 1420405751.768
        catalog["redshift"] = rest / catalog.pop("frequency") - 1
    catalog["flux"] = generator.lognormal(0, 1, count)
    return catalog | {"mass": 10 ** generator.uniform(11, 13, count)}


@functools.cache
def survey(kind, lazy=False):
    """Return three tracers of one signal, with the splits, noise and weights of the first.

    Boxes have two fields. All but "box" are masked, and their tracers have different beams.
    """
    place, dtype = kind.removesuffix(" float32"), "f4" if "float32" in kind else "f8"
    axes, fields = axes_of(place, SHAPE), {"field": 2} if place in BOXES else {}
    shape = (*fields.values(), *SHAPE)
    line = {} if fields else {"line": "HI" if place == "wide" else "CO(1-0)"}

    def cube(values, units="uK", beam=None, extra=()):
        made = xr.DataArray(values.astype(dtype), axes, (*extra, *fields, *axes))
        made = made.lim.assign(units=units, beam=beam, **line)
        return made.chunk({next(iter(axes)): 5}) if lazy else made

    signal, sigma = 2 * smoothed(draw(1, shape), 1), np.exp(draw(2) / 4) * np.ones(shape)
    halves = signal + 3 + 2 * sigma * draw(3, (2, 2, *shape))
    b, c = 2 * signal + 1.5 * draw(4, shape) - 1, (draw(5, shape) - signal) / 4
    weights, beams = sigma**-2, _BEAMS.get(place, (None, None))
    if place != "box":
        halves[..., :2, :3] = halves[..., 6, :, :] = halves[1, 0, ..., -1] = np.nan
        b[draw(6, shape) > 1.4], weights[draw(7, shape) > 2] = np.nan, 0
    a = np.where(np.isnan(halves[0, 0]), np.nan, signal + 3 + sigma * draw(8, shape))
    tracers = {"a": cube(a, beam=beams[0]), "b": cube(b, "mK", beams[1]), "c": cube(c, "1")}
    tracers = xr.Dataset(tracers)
    return SimpleNamespace(
        tracers=tracers,
        **tracers,
        faint=tracers[["a"]].assign(b=cube(b + 12 * smoothed(draw(11, shape), 1), "mK")),
        splits=cube(halves, beam=beams[0], extra=("feed", "half")),
        sigma=cube(sigma),
        weights=cube(weights, "1"),
        steep=cube(smoothed(smoothed(draw(9, shape), 3), 3)),
        dirty=cube(a + 30 * draw(10, SHAPE[1:]) * np.linspace(1, 2, 10)[:, None, None] ** -2),
        catalog=catalog_in(axes, 400),
    )


@functools.cache
def sources():
    """Return a map of galaxies whose fluxes scatter widely, and those galaxies."""
    shape, generator = (16, 10, 10), np.random.default_rng(30)
    axes = axes_of("sky", shape)
    catalog, values = catalog_in(axes, 150), draw(31, shape)
    at = (115271201800.0 / (1 + catalog["redshift"]), catalog["dec"], catalog["ra"])
    middles = [each[1] for each in axes.values()]
    cells = [abs(x[:, None] - to).argmin(axis=1) for x, to in zip(at, middles, strict=True)]
    np.add.at(values, tuple(cells), 3 * generator.lognormal(0, 1, 150))
    values[:, :2, :3] = np.nan
    cube = xr.DataArray(values, axes, tuple(axes))
    cube = cube.lim.assign(line="CO(1-0)", units="uK", beam="1.5 arcmin")
    return xr.Dataset({"a": cube, "galaxies": cube.lim.grid_catalog(catalog)})
