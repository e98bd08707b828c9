"""The three surveys of Chung (2023)."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xlim._deferred import cosmologies
from xlim._random import entropy_of, stream
from xlim._types import Seed
from xlim.cube.dataset import DEFAULT_CUBE, NOT_TRACERS, SHOT_NOISE_TAG, as_names
from xlim.cube.metadata import assign
from xlim.cube.tracers import stack_tracers
from xlim.mock import instruments
from xlim.mock.galaxies import select_galaxies
from xlim.mock.grids import empty_cube
from xlim.mock.lightcone import Lightcone, halo_lightcone
from xlim.mock.painting import paint
from xlim.observe.convolution import convolve_beam
from xlim.observe.gridding import grid_catalog
from xlim.observe.mean import subtract_mean
from xlim.observe.noise import add_noise
from xlim.observe.transfer import apply_transfer
from xlim.options import positive_integer
from xlim.theory import emission
from xlim.theory.halo_model import HaloModel

# CALIBRATED: the paper does not fix these inputs, so each was set to give one of its numbers.
_LAE_EXTINCTION = 2.31  # mag, for 8,100 LAEs
_CII_AMPLITUDE = 0.45  # for interlopers with ten times the signal's power
_HIGH_Z_CO_AMPLITUDE = 1.45  # for a signal-to-noise of 52 in the Ku band, with lognormal halos

_SAMPLES: dict[str, dict[str, Any]] = {
    "3e12": {"min_mass": 3e12},
    "6e12": {"min_mass": 6e12},
    "lae": {"min_mass": 1e11, "duty_cycle": 0.05, "sparse": ("50 arcsec", "100 arcsec")},
}
_KA_BAND, _KU_BAND = ("26 GHz", "34 GHz"), ("13 GHz", "17 GHz")
_KA_BEAM, _KU_BEAM = "4.5 arcmin", "3.9 arcmin"
_KU_NOISE = 2.55  # uK, as the paper lists it. Its 20 K would give 2.43.
_TRUTH = ["signal", "interlopers"]
_TARGET, _INTERLOPER, _NOISE = range(3)


def cii_survey(
    *, seed: Seed = None, n_pixels: int = 512, calibrated: bool = True, redshift_space: bool = False
) -> xr.Dataset:
    """Simulate the [CII] survey at z = 6, with CO and [CI] interlopers and Lyman-alpha emitters.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
    n_pixels : int
        Along each side. 512 span 3 degrees.
    calibrated : bool
        Use the dust extinction that gives the paper's number of emitters, and the [CII] amplitude
        that gives its ratio of interlopers to signal.
    redshift_space : bool
        As for `halo_lightcone`.

    Returns
    -------
    Dataset
        ``observed`` (Jy/sr) and ``galaxies``, which are the tracers. ``observed`` is the sum of
        ``signal``, ``interlopers`` and the noise that its attribute ``noise`` gives.

    Examples
    --------
    >>> list(xlim.mock.cii_survey(seed=1, n_pixels=32))
    ['observed', 'signal', 'galaxies', 'interlopers']
    """
    entropy, model = entropy_of(seed), _halo_model("SMDPL", 67.8, 0.307, 0.048, 0.829, False)
    pixel = 3 / 512
    grid = empty_cube(
        (128, n_pixels, n_pixels),
        band=("250 GHz", "290 GHz"),
        pixel_size=f"{pixel} deg",
        line="[CII]",
        cosmology=model.cosmology,
    )

    def lightcone(line: str, *place: int) -> Lightcone:
        return halo_lightcone(
            assign(grid, line=line),
            halo_model=model,
            seed=stream(entropy, *place),
            redshift_space=redshift_space,
        )

    def observe(cube: xr.DataArray) -> xr.DataArray:
        return subtract_mean(convolve_beam(cube, "50 arcsec", periodic=True))

    halos = lightcone("[CII]", _TARGET)
    signal = observe(
        paint(
            halos, emission.cii_model(amplitude=_CII_AMPLITUDE if calibrated else 1), units="Jy/sr"
        )
    )
    lyman_alpha = emission.lyman_alpha_model(extinction=_LAE_EXTINCTION if calibrated else 0)
    galaxies = grid_catalog(
        grid, select_galaxies(halos, brighter_than=(lyman_alpha, f"{10**42.5} erg/s"))
    )
    others = grid.assign_attrs(units="Jy / sr").copy()
    for number, line in enumerate(emission.INTERLOPERS):
        others.values += paint(
            lightcone(line, _INTERLOPER, number), emission.interloper_model(line), units="Jy/sr"
        ).values
    sigma = instruments.spectrometer_noise(
        channel_width="312.5 MHz",
        time="1.8e8 hour",
        pixel_area=f"{pixel**2} deg2",
        survey_area="1024 deg2",
    )
    others = observe(others)
    observed = _noisy(signal + others, sigma.value, stream(entropy, _NOISE))
    return _survey(
        {"observed": observed, "signal": signal, "galaxies": galaxies, "interlopers": others},
        _TRUTH,
    )


def comap_pathfinder(
    *,
    seed: Seed = None,
    sample: str | Sequence[str] = "3e12",
    n_fields: int = 3,
    calibrated: bool = True,
    redshift_space: bool = False,
) -> xr.Dataset:
    """Simulate the COMAP Pathfinder: CO(1-0) at z = 3, with galaxies and CO(2-1) from z = 7.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
    sample : {"3e12", "6e12", "lae"} or a list of them
        Halos above that mass, or sparsely sampled Lyman-alpha emitters. Of a list, the first is
        ``galaxies``, and each other is ``galaxies_<sample>`` and is a tracer only when named.
    n_fields : int
        Each is 2 degrees wide.
    calibrated : bool
        As for `comap_era`. Here it affects only the faint interloper.
    redshift_space : bool
        As for `halo_lightcone`.

    Returns
    -------
    Dataset
        As from `cii_survey`, in uK and with a dimension ``field``.

    Examples
    --------
    >>> xlim.mock.comap_pathfinder(seed=1, n_fields=1).observed.shape
    (1, 512, 30, 30)
    """
    entropy, samples = entropy_of(seed), as_names(sample)
    if not samples or not set(samples) <= set(_SAMPLES):
        raise ValueError(f"sample is one or more of {list(_SAMPLES)}, not {sample!r}.")
    near, far = _comap_lightcones(entropy, n_fields, redshift_space)
    grid, transfer = _comap_grid(_KA_BAND, "CO(1-0)"), instruments.comap_transfer("pathfinder")
    signal = _comap_map(near, emission.co_model(), grid, _KA_BEAM, transfer)
    others = _comap_map(
        far, _high_z_co("CO(2-1)", calibrated and not redshift_space), grid, _KA_BEAM, transfer
    )
    observed = _noisy(signal + others, _ka_noise(12_500), stream(entropy, _NOISE))
    names = ["galaxies", *(f"galaxies_{each}" for each in samples[1:])]
    galaxies = {
        name: _galaxy_fields(near, grid, str(each))
        for name, each in zip(names, samples, strict=True)
    }
    return _survey(
        {"observed": observed, "signal": signal, **galaxies, "interlopers": others},
        _TRUTH + names[1:],
    )


def comap_era(
    *, seed: Seed = None, n_fields: int = 3, calibrated: bool = True, redshift_space: bool = False
) -> xr.Dataset:
    """Simulate COMAP-ERA: CO(2-1) at z = 7 under CO(1-0) from z = 3, and CO(1-0) at z = 7.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
    n_fields : int
    calibrated : bool
        Scale both lines at z = 7 to give the paper's signal-to-noise ratio in the Ku band.
        Halos in redshift space reach that unaided, and are never scaled.
    redshift_space : bool
        As for `halo_lightcone`.

    Returns
    -------
    Dataset
        On a ``redshift`` axis, in uK. The tracers are the Ka band, ``observed``, and two splits of
        the Ku band, ``ku_1`` and ``ku_2``. Their mean is ``ku``. The truth is ``signal``,
        ``interlopers`` and ``ku_signal``.

    Examples
    --------
    >>> list(xlim.mock.comap_era(seed=1, n_fields=1))
    ['observed', 'ku_1', 'ku_2', 'ku', 'signal', 'ku_signal', 'interlopers']
    """
    entropy, transfer = entropy_of(seed), instruments.comap_transfer("era")
    near, far = _comap_lightcones(entropy, n_fields, redshift_space)
    ka, ku = _comap_grid(_KA_BAND, "CO(2-1)"), _comap_grid(_KU_BAND, "CO(1-0)")
    signal = _comap_map(
        far, _high_z_co("CO(2-1)", calibrated and not redshift_space), ka, _KA_BEAM, transfer
    )
    others = _comap_map(near, emission.co_model(), ka, _KA_BEAM, transfer)
    ku_signal = _comap_map(
        far, _high_z_co("CO(1-0)", calibrated and not redshift_space), ku, _KU_BEAM, transfer
    )
    splits = {
        f"ku_{n}": _noisy(ku_signal, _KU_NOISE * 2**0.5, stream(entropy, _NOISE, n)) for n in (1, 2)
    }
    tracers = {
        "observed": _noisy(signal + others, _ka_noise(110_000), stream(entropy, _NOISE))
    } | splits
    mean = ((splits["ku_1"] + splits["ku_2"]) / 2).assign_attrs(noise=_KU_NOISE)
    rest = {"ku": mean, "signal": signal, "ku_signal": ku_signal, "interlopers": others}
    return _survey(tracers | rest, list(rest))


@functools.cache
def _halo_model(
    name: str, hubble: float, matter: float, baryons: float, sigma8: float, corrected: bool
) -> HaloModel:
    cosmology = cosmologies.FlatLambdaCDM(H0=hubble, Om0=matter, Ob0=baryons, name=name)
    return HaloModel(cosmology, sigma8=sigma8, n_s=0.96, high_z_correction=corrected)


def _comap_model(*, corrected: bool = False) -> HaloModel:
    return _halo_model("COMAP", 70, 0.286, 0.047, 0.82, corrected)


def _comap_grid(band: tuple[str, str], line: str) -> xr.DataArray:
    return empty_cube(
        (512, 30, 30),
        band=band,
        pixel_size="4 arcmin",
        line=line,
        cosmology=_comap_model().cosmology,
    )


def _comap_lightcones(
    entropy: int, n_fields: int, redshift_space: bool
) -> tuple[list[Lightcone], list[Lightcone]]:
    """Return each field's halos at z = 3 and at z = 7."""
    fields = range(positive_integer(n_fields, "n_fields"))
    near, far = _comap_grid(_KA_BAND, "CO(1-0)"), _comap_grid(_KA_BAND, "CO(2-1)")
    halos = functools.partial(halo_lightcone, redshift_space=redshift_space)
    return (
        [
            halos(
                near,
                halo_model=_comap_model(),
                resolved_mass=1e11,
                seed=stream(entropy, _TARGET, n),
            )
            for n in fields
        ],
        [
            halos(
                far, halo_model=_comap_model(corrected=True), seed=stream(entropy, _INTERLOPER, n)
            )
            for n in fields
        ],
    )


def _high_z_co(line: str, calibrated: bool) -> emission.LineModel:
    return emission.co_model(line, amplitude=_HIGH_Z_CO_AMPLITUDE if calibrated else 1)


def _comap_map(
    lightcones: list[Lightcone],
    model: emission.LineModel,
    grid: xr.DataArray,
    beam: str,
    transfer: Any,
) -> xr.DataArray:
    """Paint a line in each field, and observe it in the channels of ``grid``."""
    values = [paint(each, model, broaden=True).values for each in lightcones]
    cube = (
        grid.expand_dims(field=np.arange(len(values)))
        .copy(data=np.stack(values))
        .assign_attrs(units="uK")
    )
    return apply_transfer(convolve_beam(subtract_mean(cube), beam, periodic=True), transfer)


def _ka_noise(dish_hours: int) -> float:
    sigma = instruments.radiometer_noise(
        system_temperature="44 K",
        channel_width="15.625 MHz",
        time=f"{19 * dish_hours} hour",
        pixel_area="16 arcmin2",
        survey_area="4 deg2",
    )
    return float(sigma.value)


def _noisy(cube: xr.DataArray, sigma: float, seed: Seed) -> xr.DataArray:
    return add_noise(cube, sigma, seed=seed).assign_attrs(noise=float(sigma))


def _galaxy_fields(lightcones: list[Lightcone], grid: xr.DataArray, sample: str) -> xr.DataArray:
    fields = [grid_catalog(grid, select_galaxies(each, **_SAMPLES[sample])) for each in lightcones]
    cube = xr.concat(fields, xr.DataArray(np.arange(len(fields)), dims="field"))
    counts, shot_noise = (
        np.array([each.attrs[key] for each in fields]) for key in ("n_objects", "shot_noise")
    )
    tag = {SHOT_NOISE_TAG: sample}
    cube.attrs = (
        {key: value for key, value in cube.attrs.items() if key != "shot_noise"}
        | tag
        | {"n_objects": int(counts.sum())}
    )
    return cube.assign_coords(shot_noise=("field", shot_noise, tag | {"units": "1"}))


def _survey(cubes: dict[str, xr.DataArray], not_tracers: list[str]) -> xr.Dataset:
    return stack_tracers(cubes).assign_attrs(
        {NOT_TRACERS: " ".join(not_tracers), DEFAULT_CUBE: "observed"}
    )
