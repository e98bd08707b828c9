import gzip
import os
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xlim
from tests.io.layouts import write_comap, write_fits, write_lightcone, write_limlam
from tests.support import quiet, sky
from xlim.io import source

WRITERS = {
    "netcdf": lambda path: sky().lim.to_netcdf(path),
    "classic": lambda path: sky().rename("t").to_netcdf(path, format="NETCDF3_CLASSIC"),
    "fits": lambda path: (
        sky().lim.assign(beam=xlim.Beam("4 arcmin", reference_frequency="30 GHz")).lim.to_fits(path)
    ),
    "gzip": lambda path: Path(path).write_bytes(gzip.compress(Path(write_fits()).read_bytes())),
    "comap": lambda path: write_comap(path, True),
    "limlam": write_limlam,
    "21cmfast": write_lightcone,
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.002, 0.1, 0.5, 0.85, 0.995])
def test_a_truncated_file_is_refused_by_name(kind, kept):
    WRITERS[kind]("survey")
    padding = 2880 if kind == "fits" else 0
    os.truncate("survey", int((os.path.getsize("survey") - padding) * kept))
    with pytest.raises(
        ValueError, match=r"survey' (is empty|is truncated|cannot be read|is not NetCDF)"
    ):
        xlim.open_cube("survey", chunks="auto")


@pytest.mark.parametrize(
    "card", [b"NAXIS3  =            900000000", b"NAXIS   =            900000000"]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_fits_header_that_claims_too_much_is_refused(card, pack):
    content = Path(write_fits()).read_bytes()
    start = content.index(card[:9])
    Path("cube.fits").write_bytes(pack(content[:start] + card + content[start + len(card) :]))
    with pytest.raises(ValueError, match=r"cube\.fits' (is truncated|is damaged|unpacks to more)"):
        xlim.open_cube("cube.fits")


def test_an_array_header_that_claims_too_much_is_refused():
    with zipfile.ZipFile("map.npz", "w") as archive, archive.open("map_cube.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
        )
    with pytest.raises(ValueError, match="claims more data"):
        xlim.open_cube("map.npz")


def test_unpacking_stops_at_the_limit(monkeypatch, tmp_path):
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", 1000)
    Path("big.csv.gz").write_bytes(gzip.compress(b"ra,dec,z\n" + b"1,2,3\n" * 1000))
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        xlim.read_catalog("big.csv.gz")


@pytest.mark.parametrize(
    ("length", "message"), [(20_000, "chunks='auto'"), (2**30, "over the limit")]
)
def test_a_cube_too_large_to_load_is_refused_before_allocating(length, message):
    with netCDF4.Dataset("huge.nc", "w") as file:
        for dim in "zyx":
            file.createDimension(dim, length if dim == "z" else 20_000)
            file.createVariable(dim, "f8", dim, chunksizes=[100])
        file.createVariable("t", "f4", tuple("zyx"), chunksizes=(1, 100, 100))
    with pytest.raises(ValueError, match=f"huge.nc.*{message}"):
        xlim.open_cube("huge.nc")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@quiet
def test_nothing_is_unpickled_or_evaluated():
    np.savez(
        "halos.npz",
        x=[-10.0],
        y=[0.0],
        z=[10.0],
        zhalo=[2.8],
        M=[1e12],
        cosmo_header=np.array([Trap()]),
    )
    assert list(xlim.read_catalog("halos.npz")[0])[:3] == pytest.approx([45, 0, 2.8])
    for text in "__import__('os').mkdir('evaluated')", '{"model": "__class__"}':
        sky().assign_attrs(cosmology=text).to_netcdf("cube.nc")
        with pytest.raises(ValueError, match="Unknown cosmology"):
            xlim.open_cube("cube.nc").lim.power_spectrum()
    assert sorted(os.listdir()) == ["cube.nc", "halos.npz"]


def test_a_newer_format_says_so():
    sky().to_dataset(name="t").assign_attrs(xlim_format_version=3).to_netcdf("new.nc")
    for path in "new.nc", write_fits(XLIMFMT=3):
        with pytest.raises(ValueError, match=r"newer format version 3.*Upgrade"):
            xlim.open_dataset(path)


def test_the_wrong_kind_of_file_names_the_right_call():
    Path("galaxies.csv").write_text("ra,dec,z\n1,2,3\n")
    sky().lim.power_spectrum().lim.to_netcdf("power.nc")
    xr.Dataset({"a": sky(), "b": sky()}).to_netcdf("two.nc")
    for call, path, message in [
        (xlim.open_cube, "galaxies.csv", "read_catalog"),
        (xlim.open_cube, "power.nc", "open_dataset"),
        (xlim.open_cube, "two.nc", "several cubes"),
        (xlim.read_catalog, write_fits(), "open_cube"),
        (xlim.open_cube, ".", "is a folder"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(path)
    with pytest.raises(FileNotFoundError, match=r"absent.nc"):
        xlim.open_cube("absent.nc")


def test_too_many_tracers_are_refused():
    with pytest.raises(ValueError, match="over the limit of 256"):
        xr.Dataset({f"t{n}": sky((2, 2, 2)) for n in range(257)}).lim.covariance()
