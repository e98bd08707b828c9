"""Damaged inputs are read rightly, or refused in words that name what is at fault.

Each kind of input has a generator of damaged copies. A seed picks from them.
"""

import json
import random
import re
import shutil
import time
import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits

import xlim
from tests.io.layouts import write_comap, write_fits, write_lightcone, write_limlam
from tests.support import box, noise, quiet, sky
from xlim.cube.shot_noise import shot_noise_of
from xlim.io.tables.power_table import read_power_table
from xlim.models.averaging import mode_means

PATH = "damaged"
SLIPS = (LookupError, AttributeError, ArithmeticError, RecursionError, json.JSONDecodeError)
# The words of Python and NumPy, which say nothing of what is wrong with an input.
VAGUE = re.compile(
    "to unpack|(?<!convert: )(could not convert|invalid literal)|not supported between|ufunc"
    "|unsupported operand|not iterable|unhashable|broadcast|zero-size|scalar|truth value"
    "|argument must|dictionary update|has no len|'NoneType'|can't multiply|cannot convert"
    "|must be str"
)
WORDS = [
    "", " ", "nan", "inf", "-1", "0", "1e999", "1e-999", "9" * 400, "x", '"', "'", "#", ",", ";",
    "\t", "\n", "(", "[", ")", "/", "^", "**", ":", "-", "é", "\0", "1_0", "\ufeff", "٣", "²",
]  # fmt: skip
VALUES = ["", "junk", "[]", "{}", "null", 0, -1, 1e300, np.nan, np.inf, [1.0, 2.0], ["a", "b"]]
JSON_VALUES = [None, True, "junk", 0, -1, 1e300, np.nan, [], {}, [1, 2], [[1], "a"], {"a": 1}]
CARD_VALUES = ["", "'junk'", "''", "T", "0", "-1", "2", "1E300", "1E999", "NAN", "(1, 2)", "'x"]


def garbled(text, rng):
    """Return text with one slip of the kind that typing, pasting or a cut transfer makes."""
    lines, at = text.splitlines(keepends=True), rng.randrange(len(text) + 1)
    i, j = rng.randrange(len(lines)), rng.randrange(len(lines))
    swapped = [lines[{i: j, j: i}.get(n, n)] for n in range(len(lines))]
    word = rng.choice(list(re.finditer(r"[\w.+-]+", text)))
    return rng.choice(
        [
            text[:at],
            text[:at] + text[at + 1 :],
            text[:at] + rng.choice(WORDS) + text[at:],
            text[:at] + rng.choice(WORDS)[:1] * 3000 + text[at:],
            *[text[: word.start()] + rng.choice(WORDS) + text[word.end() :]] * 3,
            "".join(lines[:i] + lines[i + 1 :]),
            "".join(lines[: i + 1] + lines[i:]),
            "".join(swapped),
        ]
    )


def garbled_json(text, rng):
    """Return JSON that is broken, or is sound but has one part replaced or left out."""
    if rng.random() < 0.25:
        return rng.choice([garbled(text, rng), "[" * 5000])
    holder = parent = [json.loads(text)]
    key = 0
    while isinstance(parent[key], list | dict) and parent[key] and rng.random() < 0.8:
        parent = parent[key]
        key = rng.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
    parent[key] = rng.choice(JSON_VALUES)
    if parent is not holder and rng.random() < 0.2:
        del parent[key]
    return json.dumps(holder[0])


def use(cube):
    """Read all of a cube's metadata, and check that what comes back could be true."""
    geometry, beam = cube.lim.geometry, cube.lim.beam
    assert all(0 < size < np.inf for size in geometry.voxel_size)
    assert geometry.redshift is None or 0 <= geometry.redshift < np.inf
    if beam is not None:
        assert np.all((beam.minor.value > 0) & np.isfinite(beam.major.value))
    if (sigma := shot_noise_of(cube)) is not None:
        assert np.all(np.isfinite(sigma) & (sigma >= 0))


def open_and_use(truth=None):
    dataset = named(xlim.open_dataset, PATH)
    cube = named(xlim.open_cube, PATH)
    assert dataset.data_vars
    if truth is not None:
        np.testing.assert_array_equal(np.sort(cube.values, None), np.sort(truth, None))
    use(cube)


def named(read, *args, **options):
    """Call a reader, whose errors must name the file."""
    try:
        return read(*args, **options)
    except ValueError as error:
        if PATH not in str(error):
            raise AssertionError(f"The file is not named: {error}") from None
        raise


CATALOGS = [
    "name,ra,dec,z\na,170.1,52.5,2.81\nb,170.2,-0.5,2.82\nc,170.3,52.7,2.83\n",
    "# A survey\n# RA (deg) Dec (deg) z_spec\n170.1 52.5 2.81\n170.2 -0.5 2.82\n170.3 52.7 2.83\n",
    "RAJ2000;DEJ2000;cz\nh:m:s;d:m:s;km/s\n11:20:24;+52:30:00;900,5\n11 20 48;-00 30 00;1000\n",
    'id\tRA\tDEC\tredshift\n"a b"\t11h20m24s\t52d30m00s\t2.81\nc\t11h20m48s\t-0°30\'00"\t2.82\n',
    "| x [Mpc/h] | y [Mpc/h] | z [Mpc/h] |\n|---|---|---|\n| 1.5 | 2 | 3 |\n| 4 | 5.5 | 6 |\n",
    "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: ra, unit: deg, datatype: float64}\n"
    "# - {name: dec, unit: deg, datatype: float64}\n# - {name: z, datatype: float64}\n"
    "# meta: {EQUINOX: 1950, RADESYS: FK4}\nra dec z\n170.1 52.5 2.81\n170.2 -0.5 2.82\n",
    "\\EQUINOX = 2000\n|    ra|   dec|     z|\n|double|double|double|\n  170.1   52.5   2.81\n",
]
POWERS = [
    "k,k_lower,k_upper,power [uK2 Mpc3]\n0.1,0.05,0.15,30\n0.2,0.15,0.25,20\n0.3,0.25,0.35,10\n",
    "#    k/h    P\n1.0E-01 3.0E+01\n2.0E-01 2.0E+01\n3.0E-01 1.0E+01\n",
    "# CLASS\n#  1:k (h/Mpc)  2:P (Mpc/h)^3\n0.1 30\n0.2 20\n0.3 10\n",
    "log10 k;ln Delta2 (mK2)\n-1;1,5\n-0,5;2,5\n0;3,5\n",
    "0.1 30\n0.2 20\n0.3 10\n",
]


def write_garbled(samples, rng):
    content = garbled(rng.choice(samples), rng).encode()
    if rng.random() < 0.1:
        at = rng.randrange(len(content) + 1)
        content = content[:at] + rng.randbytes(3) + content[at:]
    Path(PATH).write_bytes(content)
    return content


def catalogs(rng):
    def check():
        catalog = named(xlim.read_catalog, PATH)
        limits = {"ra": 360, "dec": 90, "redshift": 1000}
        for name in catalog.meta["positions"]:
            assert not (np.abs(catalog[name]) > limits.get(name, 1e308)).any()

    while True:
        yield write_garbled(CATALOGS, rng), check


def powers(rng):
    def check():
        power = named(read_power_table, PATH, 0.7)
        assert (np.diff(power.k) > 0).all()
        assert not any(np.isinf(each).any() for each in (power, *power.coords.values()))

    while True:
        yield write_garbled(POWERS, rng), check


def strings(rng):
    cube = sky((4, 4, 4))
    own = cube.lim.assign(cosmology=FlatLambdaCDM(70, 0.3, Tcmb0=2.7)).attrs["cosmology"]
    samples = {
        "units": ["uK", "Jy/beam", "1e-3 K_CMB", "mK (Tb)", "nW m-2 sr-1", "uK^2 (Mpc/h)^3"],
        "beam": ["4.5 arcmin", "1e-1deg", "270''"],
        "rest_frequency": ["115.27 GHz", "2600 um"],
        "line": ["CO(1-0)", "12CO J=2-1", "[CII] 158 um"],
        "cosmology": ["Planck18", own, own],
    }
    while True:
        key = rng.choice(list(samples))
        text = rng.choice(samples[key])
        given = {key: (garbled_json if text == own else garbled)(text, rng)}
        yield given, lambda given=given: use(cube.lim.assign(**given))


def described_cubes():
    cube = sky((4, 5, 6)).lim.assign(cosmology=FlatLambdaCDM(70, 0.3), beam="4 arcmin")
    chromatic = xlim.Beam("4 arcmin", "3 arcmin", reference_frequency="30 GHz")
    feeds = xr.concat([cube, cube], "feed").assign_coords(feed=["a", "b"]).rename("co")
    galaxies = cube.lim.grid_catalog({"ra": [170.0], "dec": [52.5], "redshift": [2.84]})
    return [
        cube.assign_attrs(flags=[True, None]).rename("a/b"),
        feeds.lim.assign(beam=chromatic),
        box((4, 5, 6), redshift=2.0, units="mK").lim.assign(beam="3 Mpc"),
        galaxies,
    ]


def fits_samples():
    for cube in described_cubes():
        cube.lim.to_fits("sample.fits")
        yield "sample.fits"
    beams = {f"BMAJ{n}": 0.1 for n in range(1, 7)}
    yield write_fits(RESTFRQ=115.2712e9, BMAJ=0.2, BMIN=0.1, BPA=10.0)
    yield write_fits(CTYPE3="VRAD", CRVAL3=2e7, CDELT3=1e5, RESTFREQ=1.42e9, CUNIT3="m/s", **beams)
    yield write_fits(
        CTYPE3="WAVE", CRVAL3=1e-2, CDELT3=1e-5, RESTWAV=2.6e-3, PC1_1=1.0, PC1_2=0.0,
        HISTORY="AIPS CLEAN BMAJ= 2.0E-01 BMIN= 1.0E-01 BPA= 10.0",
    )  # fmt: skip
    unset = dict.fromkeys(["CTYPE3", "CRVAL3", "CRPIX3", "CDELT3"])
    yield write_fits(values=noise((2, 3, 4096), dtype=np.float32), WCSAXES=2, **unset)


def fits_cards(rng):
    samples = [Path(path).read_bytes() for path in fits_samples()]
    while True:
        content = rng.choice(samples)
        cards = [content[at : at + 80] for at in range(0, len(content), 80)]
        places = [n for n, card in enumerate(cards) if re.fullmatch(rb"[A-Z][ -~]{79}", card)]
        i, j, before = rng.choice(places), rng.choice(places), list(cards)
        kind = rng.randrange(10)
        if kind == 0:
            cards[i] = b" " * 80
        elif kind == 1:
            cards[i], cards[j] = cards[j], rng.choice([cards[i], cards[j]])
        elif kind == 2:
            text = garbled(cards[i].decode(), rng).encode()
            cards[i] = text[:80].ljust(80)
        else:
            cards[i] = (cards[i][:8] + b"= " + rng.choice(CARD_VALUES).encode().rjust(20)).ljust(80)
        Path(PATH).write_bytes(b"".join(cards))
        yield (before[i].strip(), cards[i].strip(), cards[j] != before[j]), open_and_use


def fits_metadata(rng):
    samples = []
    for cube in described_cubes():
        cube.lim.to_fits("sample.fits")
        samples.append((Path("sample.fits").read_bytes(), cube.values))
    while True:
        content, truth = rng.choice(samples)
        Path(PATH).write_bytes(content)
        text = json.dumps(garbled_json(fits.getval(PATH, "XLIMMETA"), rng))[1:-1]
        text = text.replace('\\"', '"').replace("\\\\", "\\")
        fits.setval(PATH, "XLIMMETA", value=text)
        yield text, lambda truth=truth: open_and_use(truth)


def netcdf_attributes(rng):
    cubes = [*described_cubes(), xlim.open_cube(write_fits(RESTFRQ=115.2712e9))]
    for number, cube in enumerate(cubes):
        cube.lim.to_netcdf(f"{number}.nc")
    while True:
        number = rng.randrange(len(cubes))
        shutil.copy(f"{number}.nc", "draft")
        with netCDF4.Dataset("draft", "a") as file:
            owners = [file, *file.variables.values()]
            idle = ("title", "history", "Conventions", "long_name", "_FillValue", "units_metadata")
            owner, key = rng.choice(
                [(each, key) for each in owners for key in each.ncattrs() if key not in idle]
            )
            old, value = owner.getncattr(key), rng.choice(VALUES)
            if isinstance(old, str) and old and rng.random() < 0.6:
                value = (garbled_json if old[0] in "[{" else garbled)(old, rng)
            if rng.random() < 0.1:
                value = owner.delncattr(key)
            else:
                owner.setncattr(key, value)
            label = owner.name, key, value
        Path("draft").replace(PATH)
        yield label, lambda truth=cubes[number].values: open_and_use(truth)


def spectrum_grids(rng):
    spectrum = box().lim.power_spectrum()

    def check():
        assert mode_means(np.hypot, named(xlim.open_dataset, PATH)).shape == spectrum.k.shape

    while True:
        text = garbled_json(spectrum.attrs["grid"], rng)
        spectrum.assign_attrs(grid=text).lim.to_netcdf(PATH)
        yield text, check


def damaged_array(array, rng):
    array = np.asarray(array)
    spoiled = array.astype(float)
    spoiled.flat[0] = rng.choice([np.nan, np.inf, -1e300])
    return rng.choice(
        [
            None, None, np.float64(1), np.zeros(0), np.array(b"junk"), array.astype("S4"),
            array.astype(complex), array.T, array[None], array.ravel(), np.atleast_1d(array)[1:],
            np.atleast_1d(array)[0], spoiled, 0 * array, np.zeros(array.shape, "f4,f4"),
        ]
    )  # fmt: skip


def hdf5_layouts(rng):
    write_comap("0.h5", True)
    write_comap("1.h5", False)
    write_lightcone("2.h5")
    while True:
        shutil.copy(f"{rng.randrange(3)}.h5", PATH)
        with h5py.File(PATH, "a") as file:
            names = []
            file.visit(names.append)
            name = rng.choice(names)
            if file[name].attrs:
                key, value = rng.choice(list(file[name].attrs)), rng.choice(VALUES)
                file[name].attrs[key] = value
                label = key, value
            elif rng.random() < 0.1:
                label = name, name[:-1] + rng.choice(["", "9", "99999999", "_x"])
                if label[1] and label[1] not in file:
                    file.move(*label)
            else:
                is_array = isinstance(file[name], h5py.Dataset)
                value = damaged_array(file[name] if is_array else [1.0], rng)
                del file[name]
                if value is not None:
                    file[name] = value
                elif rng.random() < 0.5:
                    file[name] = rng.choice([file.create_group("empty"), h5py.SoftLink("/absent")])
                label = name, None if value is None else (value.shape, value.dtype)
        yield label, open_and_use


def npz_layouts(rng):
    write_limlam("map.npz")
    with np.load("map.npz") as file:
        image = {key: file[key] for key in file if key != "cat_cube"}
    halos = {key: np.array([1.0, 2.0, 3.0]) for key in ("x", "y", "z", "zhalo", "M")}
    header = np.array({"cen_x_fov": 0.5, "cen_y_fov": np.float64(0.25)})

    def open_map():
        use(named(xlim.open_cube, PATH).lim.assign(line="CO(1-0)"))

    while True:
        is_map = rng.random() < 0.6
        arrays = dict(image if is_map else halos)
        name = rng.choice(list(arrays))
        if is_edited := rng.random() < 0.7:
            arrays[name] = damaged_array(arrays[name], rng)
        with open(PATH, "wb") as file:
            np.savez(file, cosmo_header=header, **arrays)
        label = name, np.shape(arrays[name]), np.asarray(arrays[name]).dtype
        if not is_edited:
            content = bytearray(Path(PATH).read_bytes())
            label = rng.randrange(len(content))
            content[label] = rng.randrange(256)
            Path(PATH).write_bytes(content)
        yield label, open_map if is_map else lambda: named(xlim.read_catalog, PATH)


def fault_in(check):
    """Return what is wrong with the way in which a check ends, or None."""
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            check()
    except (ValueError, TypeError, OSError) as error:
        if isinstance(error, SLIPS) or isinstance(error.__cause__, SLIPS):
            return error
        if VAGUE.search(str(error)):
            return error
    except Exception as error:
        return error
    return TimeoutError("It took seconds.") if time.process_time() - start > 5 else None


COUNTS = {
    catalogs: 60,
    powers: 40,
    strings: 100,
    fits_cards: 25,
    fits_metadata: 12,
    netcdf_attributes: 20,
    spectrum_grids: 6,
    hdf5_layouts: 15,
    npz_layouts: 25,
}


@quiet
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("cases", COUNTS, ids=lambda cases: cases.__name__)
def test_damaged_input_is_read_or_clearly_refused(cases):
    for _, (label, check) in zip(range(COUNTS[cases]), cases(random.Random(0)), strict=False):
        fault = fault_in(check)
        assert fault is None, f"{str(label)[:300]} gave {fault!r}"


@pytest.mark.parametrize("run", " 1-_(")
def test_a_long_run_of_one_character_is_quick(run):
    junk = run * 50_000
    Path(PATH).write_text(f"{junk}x\nra,dec,z\n1{junk}x,2,3\n1,2,3\n")
    assert fault_in(lambda: xlim.read_catalog(PATH)) is None
