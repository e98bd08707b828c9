"""Catalogues and tables of power are read as their headers say."""

from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
import xarray as xr
from astropy.coordinates import FK5, SkyCoord
from astropy.io.votable import from_table
from astropy.io.votable.tree import CooSys
from astropy.table import Table
from astropy.utils.masked import Masked

import xlim
from tests.support import public, quiet, sky
from xlim.io.tables.power_table import read_power_table

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
RA, DEC, Z = np.array([[169.98, 170.0, 170.02], [52.48, 52.5, 52.52], [2.83, 2.84, 2.85]])
TABLE, C, H = Table({"ra": RA * u.deg, "dec": DEC * u.deg, "z": Z}), 299792.458, 0.7
K = np.geomspace(0.01, 1, 5)
P = 5 * K**-1.5


def text(header, *columns, delimiter=","):
    np.savetxt("table", np.transpose(columns), "%.12g", delimiter, header=header, comments="")
    return "table"


def assert_positions(path, **options):
    catalog = xlim.read_catalog(path, **options)
    np.testing.assert_allclose(
        [catalog[n] for n in ("ra", "dec", "redshift")], [RA, DEC, Z], atol=1e-6
    )
    return catalog


@pytest.mark.parametrize(
    "kind",
    ["votable", "parquet", "hdf5", "fits"]
    + [
        f"ascii.{name}"
        for name in (
            "mrt",
            "ipac",
            "latex",
            "aastex",
            "rdb",
            "rst",
            "fixed_width",
            "fixed_width_two_line",
            "tab",
        )
    ],
)
def test_what_astropy_writes_is_read(kind):
    # astropy cannot read the units that it writes in TeX.
    (Table(TABLE.as_array()) if "tex" in kind else TABLE).write("table", format=kind)
    assert_positions("table")


def test_columns_in_hdf5_netcdf_and_plain_parquet_are_read():
    with h5py.File("halos.h5", "w") as file:
        file["mass_bins"], file["halos/RA"], file["halos/dec"], file["halos/z"] = (
            np.ones(7),
            RA / 15,
            DEC,
            Z,
        )
        file["halos/RA"].attrs["units"] = "hours"
    frame = TABLE.to_pandas()
    frame.to_parquet("table.parquet")
    xr.Dataset(frame).to_netcdf("table.nc")
    for path in "halos.h5", "table.parquet", "table.nc":
        assert_positions(path)


def test_a_votable_that_points_elsewhere_is_not_followed():
    TABLE.write("table", format="votable")
    content = (
        Path("table")
        .read_text()
        .replace("<TABLEDATA>", '<BINARY><STREAM href="other"/></BINARY><TABLEDATA>')
    )
    Path("table").write_text(content)
    with pytest.raises(ValueError, match="another file"):
        xlim.read_catalog("table")


@pytest.mark.parametrize(
    ("frame", "meta"),
    [
        ("fk4", {"RADESYS": "FK4"}),
        ("fk4", {"EQUINOX": 1950}),
        (FK5(equinox="J1975"), {"RADESYS": "FK5", "EQUINOX": 1975.0}),
    ],
)
def test_a_frame_is_converted_once(frame, meta):
    old = SkyCoord(RA, DEC, unit="deg").transform_to(frame)
    Table({"ra": old.ra.deg, "dec": old.dec.deg, "z": Z}, meta=meta).write("table.fits")
    catalog = assert_positions("table.fits")
    catalog.write("again.ecsv")
    assert_positions("again.ecsv")


def test_b1950_is_known_by_a_heading_or_a_votables_frame():
    old = SkyCoord(RA, DEC, unit="deg").fk4
    for heading in "RA (B1950),Dec (B1950),z", "RAB1950,DEB1950,z":
        assert_positions(text(heading, old.ra.deg, old.dec.deg, Z))
    document = from_table(Table({"ra": old.ra.deg, "dec": old.dec.deg, "z": Z}))
    document.resources[0].coordinate_systems.append(CooSys("frame", "B1950", system="eq_FK4"))
    document.to_xml("table.vot")
    assert_positions("table.vot")


@pytest.mark.parametrize(
    ("heading", "scale", "columns"),
    [
        ("cz", C, None),
        ("Vhelio", C, None),
        ("z (m/s)", 1e3 * C, None),
        ("speed", C, {"cz": "speed"}),
    ],
)
def test_a_velocity_is_divided_by_c(heading, scale, columns):
    assert_positions(text(f"ra,dec,{heading}", RA, DEC, Z * scale), columns=columns)


@pytest.mark.parametrize(
    ("header", "columns", "delimiter"),
    [
        ("ra\t\tdec\tz\tmag", (RA, DEC, Z, Z), "\t"),
        ("# ra dec z\n# hours deg", (RA / 15, DEC, Z), " "),
        ("# ra, dec, z", (RA, DEC, Z), " "),
        ("# ra dec z", (RA, DEC, Z), ","),
        ("ra,dec,u,g,r,i,z,zsp", (RA, DEC, *[Z + 17] * 5, Z), ","),
        ("ra,dec,z (mag),redshift", (RA, DEC, Z + 17, Z), ","),
    ],
)
def test_no_column_is_shifted_or_mistaken(header, columns, delimiter):
    assert_positions(text(header, *columns, delimiter=delimiter))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("ra,dec,z\n1,2,0.1\n1,2,4463\n", r"row 2.*columns=\{'cz': 'z'\}"),
        ("ra,dec,u,g,r,i,z\n1,2,20,20,19,19,18.5\n", "magnitude"),
        ("# id name ra dec z\n# hours deg\n1 a 1 2 3\n", "row of units"),
        ('ra,dec,z,note\n1,2,3,"big\n1,2,3,x\n1,2,3,5"\n', "row 1, a quotation mark"),
    ],
)
def test_what_could_mean_two_things_is_refused(content, message):
    Path("table").write_text(content)
    with pytest.raises(ValueError, match=message):
        xlim.read_catalog("table")


@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_ditto_marks_lose_no_row(separator):
    rows = [
        ["ra", "dec", "z", "field"],
        *([*map(str, row), name] for row, name in zip(TABLE, ["A", '"', '"'], strict=True)),
    ]
    Path("table").write_text("\n".join(map(separator.join, rows)))
    assert_positions("table")


def test_marks_for_no_redshift_are_missing():
    with pytest.warns(xlim.XlimWarning, match="4 have no position"):
        xlim.read_catalog(text("ra,dec,z", np.ones(5), np.ones(5), [0.1, -1, -99, 99.99, 9999]))


@quiet
def test_masks_and_units_in_memory_are_kept():
    import pint

    mask = [False, True, False]
    expected = sky().lim.grid_catalog(TABLE[::2])
    for catalog in (
        Table({"place": SkyCoord(Masked(RA * u.deg, mask), Masked(DEC * u.deg, mask)), "z": Z}),
        {"ra": pint.Quantity(np.radians(RA), "rad"), "dec": DEC, "z": np.ma.array(Z, mask=mask)},
        {"ra": xr.DataArray(RA * 60, attrs={"units": "arcmin"}), "dec": DEC, "z": Masked(Z, mask)},
    ):
        np.testing.assert_array_equal(sky().lim.grid_catalog(catalog), expected)


def test_alfalfa_and_2mrs_are_read_as_they_are():
    with pytest.warns(xlim.XlimWarning, match="also 'RAdeg_OC'"):
        alfalfa = xlim.read_catalog(public("alfalfa_a100.csv"))
    assert (len(alfalfa), alfalfa["redshift"][0]) == (31502, pytest.approx(11983 / C))
    path = public("2mrs_group_members.dat")
    with pytest.warns(xlim.XlimWarning, match="as Galactic angles"):
        first = xlim.read_catalog(path)[0]
    place = SkyCoord(first["glon"], first["glat"], unit="deg", frame="galactic")
    assert place.separation(SkyCoord("02h48m52.98s +53d02m14.3s")).arcsec < 1  # its name
    assert xlim.read_catalog(path, columns={"glon": "long", "glat": "lat"})["redshift"][
        0
    ] == pytest.approx(4735 / C)


@pytest.mark.parametrize(
    ("header", "k", "power", "delimiter"),
    [
        ("# k/h P", K / H, P * H**3, " "),
        ("# Matter power\n# 1:k (h/Mpc)  2:P (Mpc/h)^3", K / H, P * H**3, " "),
        ("k [h/Mpc],P(k) [(Mpc/h)^3]", K / H, P * H**3, ","),
        ("k,P\nh/Mpc,Mpc3/h3", K / H, P * H**3, ","),
        ("# k Delta2", K, K**3 * P / (2 * np.pi**2), " "),
        (
            "k (h/Mpc);\N{GREEK CAPITAL LETTER DELTA}\N{SUPERSCRIPT TWO}(k)",
            K / H,
            K**3 * P / (2 * np.pi**2),
            ";",
        ),
        ("log10 k, log10 P", np.log10(K), np.log10(P), ", "),
        ("# log10 k  ln(P)", np.log10(K), np.log(P), " "),
        ("# log10(k/h) log10(P(k))", np.log10(K / H), np.log10(P * H**3), " "),
        ("# my model", K, P, " "),
    ],
)
def test_a_table_of_power_is_converted(header, k, power, delimiter):
    found = read_power_table(text(header, k, power, delimiter=delimiter), H)
    np.testing.assert_allclose([found.k, found], [K, P])


@pytest.mark.parametrize("name", ["power.ecsv", "power.fits"])
def test_a_table_of_power_keeps_its_unit_in_any_format(name):
    Table({"k": K / u.Mpc, "Delta2": K**3 * P / (2 * np.pi**2) * u.mK**2}).write(name)
    found = read_power_table(name, H)
    np.testing.assert_allclose(found, P)
    assert u.Unit(found.units) == u.Unit("mK2 Mpc3")


@pytest.mark.parametrize(
    ("header", "k", "message"),
    [
        ("log k,log P", K, "log10 or ln"),
        ("# k  k^3P/2pi^2", K, "does not name"),
        ("", np.log10(K), "row 1"),
        ("k,Pk/h3", K, "does not name"),
    ],
)
def test_a_table_of_power_is_not_guessed_at(header, k, message):
    with pytest.raises(ValueError, match=message):
        read_power_table(text(header, k, P), H)
