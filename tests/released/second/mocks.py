"""What a seed draws, and the models behind it."""

import numpy as np
import xarray as xr

from tests.released.second.cubes import corner
from tests.released.second.models import POWERS, UNBINNED, powers
from tests.released.second.spectra import modelled
from tests.released.second.surveys import CYLINDRICAL
from tests.released.second.table import Table
from xlim import mock

CALLS = Table()
add = CALLS.add
MASSES, RATES = np.geomspace(1e10, 1e14, 5), np.geomspace(0.01, 100, 5)
CONTRASTS = powers("Mpc3", "kpc3", 1e9, scale=0.02)
AREAS = {"time": "1000 h", "pixel_area": "4 arcmin2", "survey_area": "4 deg2"}


def gaussian(s, form, bins=3):
    cube = corner(s.a)
    return mock.gaussian_field(cube, POWERS[form](cube.lim.power_spectrum(bins=bins)), seed=1)


def lognormal(s, form):
    cube = corner(s.c)
    return mock.lognormal_field(cube, CONTRASTS[form](cube.lim.power_spectrum(bins=3)), seed=1)


for form in UNBINNED:
    add(f"gaussian_field, {form}", "sky", gaussian, form=form)
    add(f"lognormal_field, {form}", "sky", lognormal, form=form)
add("gaussian_field", ("masked box", "sky float32"), gaussian, form="function of k")
add("gaussian_field, cylindrical", "sky", gaussian, form="spectrum", bins=CYLINDRICAL)
add("lognormal_field", "sky float32", lognormal, form="number")
add(
    "correlated_fields, measured",
    "box",
    lambda s: mock.correlated_fields(
        corner(s.a), s.tracers.lim.covariance(bins=3, average_over="field"), seed=1
    ),
)
for label, options in {"modelled": {}, "lognormal": {"lognormal": True}}.items():
    add(
        f"correlated_fields, {label}",
        "sky",
        lambda s, **options: mock.correlated_fields(
            corner(s.a),
            modelled(s, matter_power=3, noise_power={"a": 9, "b": 20, "c": 5}, bins=CYLINDRICAL),
            seed=1,
            **options,
        ),
        **options,
    )
add("foregrounds", "wide", lambda s: mock.foregrounds(corner(s.a), seed=1))
add("split_maps", "sky", lambda s: mock.split_maps(corner(s.a), "2 uK", {"half": 2}, seed=1))
add("empty_box", "box", lambda s: mock.empty_box((2, 3, 4), voxel_size="2 Mpc/h", redshift=3))
add(
    "empty_cube",
    "sky",
    lambda s: mock.empty_cube(
        (2, 3, 4), band=("29 GHz", "30 GHz"), pixel_size="2 arcmin", line="CO(1-0)", centre=(9, 60)
    ),
)
add(
    "comap_transfer",
    "sky",
    lambda s: {each: mock.comap_transfer(each)(RATES / 50, 0.1) for each in ("pathfinder", "era")},
)
add(
    "radiometer_noise and spectrometer_noise",
    "sky",
    lambda s: {
        "radio": mock.radiometer_noise(system_temperature="40 K", channel_width="2 MHz", **AREAS),
        "millimetre": mock.spectrometer_noise(channel_width="2 GHz", emissivity=0.1, **AREAS),
    },
)
add("star_formation_rate", "sky", lambda s: mock.star_formation_rate(MASSES, np.arange(5) * 1.9))
add(
    "star_formation_table",
    "sky",
    lambda s: mock.star_formation_table(MASSES, [0, 4], np.outer([1, 3], RATES))(2 * MASSES, 3),
)


def halo_model(s, **options):
    model = mock.HaloModel(**options)
    return {
        "bias": model.bias(MASSES, 3),
        "growth": model.growth(3),
        "mass_function": model.mass_function(MASSES, 3),
        "matter_power": model.matter_power(RATES / 10, 3),
    }


def line_models(s):
    models = {
        "CO": mock.co_model("CO(2-1)", amplitude=2),
        "CII": mock.cii_model(),
        "interloper": mock.interloper_model("CO(4-3)"),
        "Lyman-alpha": mock.lyman_alpha_model(extinction=1),
        "own": mock.LineModel("HI", np.sqrt, scatter=0.2),
    }
    return {
        name: {
            "luminosity": model.luminosity(RATES),
            "scatter": model.scatter,
            "mean": mock.mean_brightness(model, 3, times_bias=name == "CO"),
        }
        for name, model in models.items()
    }


def halos(s, **options):
    lightcone = mock.halo_lightcone(corner(s.c), resolved_mass=1e12, seed=1, **options)
    assert isinstance(lightcone, mock.Lightcone)
    return {
        "map": mock.paint(lightcone, mock.co_model()),
        "galaxies": mock.select_galaxies(lightcone, min_mass=1.5e12, duty_cycle=0.7),
    }


def own_halos(s):
    lightcone = mock.catalog_lightcone(corner(s.c), s.catalog, seed=1)
    painted = mock.paint(lightcone, mock.cii_model(), units="Jy/sr", broaden=True)
    return {"map": painted, "catalog": lightcone.catalog()}


def summary(survey):
    """Return a large survey's size and metadata, and the mean magnitude of each of its cubes."""
    means = {name: abs(cube).mean().assign_attrs(cube.attrs) for name, cube in survey.items()}
    return {"means": xr.Dataset(means, attrs=survey.attrs), "sizes": dict(survey.sizes)}


add("HaloModel", "sky", halo_model, rounding="tabulated")
add("HaloModel, corrected", "sky", halo_model, rounding="tabulated", high_z_correction=True)
add("mean_brightness, of each line", "sky", line_models, rounding="tabulated")
add("halo_lightcone", "sky", halos, rounding="tabulated")
add("halo_lightcone, redshift space", "sky", halos, rounding="tabulated", redshift_space=True)
add("catalog_lightcone", "sky", own_halos, rounding="tabulated")
for name, draw in {
    "cii_survey": lambda s: summary(mock.cii_survey(seed=1, n_pixels=16)),
    "comap_pathfinder": lambda s: summary(mock.comap_pathfinder(seed=1, n_fields=1)),
}.items():
    add(name, "sky", draw, rounding="sampled")
