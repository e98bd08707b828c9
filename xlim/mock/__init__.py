"""Simulated surveys, as parts that can be combined and as the three of Chung (2023)."""

from xlim.mock.continuum import foregrounds
from xlim.mock.fields import correlated_fields, gaussian_field, lognormal_field
from xlim.mock.galaxies import select_galaxies
from xlim.mock.grids import empty_box, empty_cube
from xlim.mock.instruments import comap_transfer, radiometer_noise, spectrometer_noise, split_maps
from xlim.mock.lightcone import Lightcone, catalog_lightcone, halo_lightcone
from xlim.mock.painting import paint
from xlim.mock.surveys import cii_survey, comap_era, comap_pathfinder
from xlim.theory.emission import (
    LineModel,
    cii_model,
    co_model,
    interloper_model,
    lyman_alpha_model,
    mean_brightness,
)
from xlim.theory.halo_model import HaloModel
from xlim.theory.star_formation import star_formation_rate, star_formation_table

__all__ = [
    "HaloModel",
    "Lightcone",
    "LineModel",
    "catalog_lightcone",
    "cii_model",
    "cii_survey",
    "co_model",
    "comap_era",
    "comap_pathfinder",
    "comap_transfer",
    "correlated_fields",
    "empty_box",
    "empty_cube",
    "foregrounds",
    "gaussian_field",
    "halo_lightcone",
    "interloper_model",
    "lognormal_field",
    "lyman_alpha_model",
    "mean_brightness",
    "paint",
    "radiometer_noise",
    "select_galaxies",
    "spectrometer_noise",
    "split_maps",
    "star_formation_rate",
    "star_formation_table",
]
