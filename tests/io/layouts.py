"""Files built in the layouts of other people's pipelines."""

import h5py
import numpy as np
from astropy.io import fits

from tests.support import noise

FREQUENCY = (26 + (np.arange(16) + 0.5) / 2).reshape(4, 4)


def write_fits(path="cube.fits", values=None, hdu=fits.PrimaryHDU, more=(), **cards):
    values = noise((6, 8, 10), dtype=np.float32) if values is None else values
    header = {
        "CTYPE1": "RA---SIN", "CRVAL1": 40.0, "CRPIX1": 4.0, "CDELT1": -0.05,
        "CTYPE2": "DEC--SIN", "CRVAL2": 80.0, "CRPIX2": 5.0, "CDELT2": 0.05,
        "CTYPE3": "FREQ", "CRVAL3": 30e9, "CRPIX3": 2.0, "CDELT3": -1e8, "BUNIT": "K",
    } | cards  # fmt: skip
    image = hdu(
        values, fits.Header({key: value for key, value in header.items() if value is not None})
    )
    first = [] if hdu is fits.PrimaryHDU else [fits.PrimaryHDU()]
    fits.HDUList([*first, image, *more]).writeto(path, overwrite=True)
    return path


def write_comap(path, newer, shape=(4, 4, 6, 7), frequency=FREQUENCY):
    """Write a map whose first row of pixels is unobserved, and return its arrays."""
    arrays, sigma = {}, "sigma_wn" if newer else "rms"

    def add(group, suffix, leading):
        values = 1e-5 * noise((*leading, *shape), len(arrays), np.float32)
        rms = np.full_like(values, 1e-5)
        values[..., 0, :], rms[..., 0, :] = (7, np.inf) if newer else (0, 0)
        arrays.update({f"{group}map{suffix}": values, f"{group}{sigma}{suffix}": rms})

    add("", "_coadd", ())
    add("", "", (3,))
    if newer:
        add("", "_saddlebag", (4,))
        add("multisplits/elev/", "_elev0", (3,))
        add("multisplits/elev/", "_elev1", (3,))
    else:
        add("jackknives/", "_half", (2, 3))
        arrays["nhit_coadd"] = np.ones(shape, np.int32)
    ra, dec = (
        170 + 0.054756 * (np.arange(shape[3]) - shape[3] / 2),
        52.5 + (np.arange(shape[2]) - (shape[2] - 1) / 2) / 30,
    )
    axes = (
        {"ra_centers": ra[::-1], "dec_centers": dec, "freq_centers": frequency}
        if newer
        else {"x": ra, "y": dec, "freq": frequency}
    )
    with h5py.File(path, "w") as file:
        for name, values in (arrays | axes | {"patch_center": [170, 52.5]}).items():
            file[name] = values
    return arrays


def write_limlam(path, save=np.savez, order="C"):
    values = np.asarray(noise((5, 6, 7)).clip(0), order=order)
    axes = {
        "map_pixel_ra": np.linspace(-0.2, 0.2, 5),
        "map_pixel_dec": np.linspace(-0.25, 0.25, 6),
        "map_frequencies": np.linspace(31, 29, 7),
    }
    with open(path, "wb") as file:
        save(file, map_cube=values, cat_cube=None, cat_hits=0, sigma=0.0, **axes)
    return values


def write_lightcone(path):
    values = noise((6, 6, 9), dtype=np.float32)
    with h5py.File(path, "w") as file:
        file["lightcones/brightness_temp"], file["lightcones/density"] = values, 2 * values
        file["lightcone_distances"] = 9000 + 2.0 * np.arange(9)
        file.create_group("InputParameters/simulation_options").attrs.update(
            BOX_LEN=12.0, HII_DIM=6
        )
    return values
