import gzip
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import xlim
from tests.support import assert_close, public, quiet, sky

EXPECTED = [[150.125, -0.51, 2.85], [150.25, 2.5, 2.9]]
CLEAN = (
    "name,ra,dec,z\nCaf\N{LATIN SMALL LETTER E WITH ACUTE},150.125,-0.51,2.85\nb,150.25,2.5,2.9\n"
)
TEXTS = {
    "clean": CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs with decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 'ra,dec,z\n"150,125","-0,51","2,85"\n"150,25","2,5","2,9"\n',
    "title": "RA, Dec and z of my galaxies,,\nmade 2024-01-05\n\n" + CLEAN,
    "comments": "# columns: ra dec z\n" + CLEAN.replace("\nb", "\n# checked\nb"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "commented header": "# RAJ2000  Dec (deg)   z_spec\n  150.125 -0.51 2.85  # bright\n  150.25 "
    "  2.5  2.9\n",
    "units row": "RA|DE|Redshift\ndeg|deg|\n---|---|---\n150.125|-0.51|2.85\n150.25|2.5|2.9\n",
    "markdown": "| ra | dec | z |\n|---|---|---|\n| 150.125 | -0.51 | 2.85 |\n| 150.25 | 2.5 | "
    "2.9 |\n",
    "trailing separators": CLEAN.replace("5\n", "5,\n").replace("9\n", "9,\n"),
    "colons": "ra dec z\n10:00:30.0 -00:30:36 2.85\n10:01:00 +02:30:00 2.9\n",
    "letters": "ra,dec,z\n10h00m30s,\N{MINUS SIGN}0d30m36s,2.85\n"
    "150d15m00s,2\N{DEGREE SIGN}30\N{PRIME}00\N{DOUBLE PRIME},2.9\n",
    "spaces": "ra,dec,z\n10 00 30,-00 30 36,2.85\n10 01 00,02 30 00,2.9\n",
    "hours": f"RA [h],Dec [rad],z\n{150.125 / 15},{np.radians(-0.51)},2.85\n"
    f"{150.25 / 15},{np.radians(2.5)},2.9\n",
    "sextractor": "#   1 ALPHA_J2000 Right ascension [deg]\n#   2 DELTA_J2000 Declination [deg]\n"
    "#   3 Z_PHOT\n150.125 -0.51 2.85\n150.25 2.5 2.9\n",
}


def read(content, **options):
    Path("catalog").write_bytes(content.encode() if isinstance(content, str) else content)
    catalog = xlim.read_catalog("catalog", **options)
    return np.transpose([catalog[name] for name in ("ra", "dec", "redshift")])


@pytest.mark.parametrize("form", TEXTS)
def test_a_file_as_people_save_it_equals_the_clean_one(form):
    assert_close(read(TEXTS[form]), EXPECTED, 1e-12)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_any_encoding_plain_or_gzipped(encoding):
    for pack in bytes, gzip.compress:
        assert_close(read(pack(CLEAN.encode(encoding))), EXPECTED)


@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "ascii.ipac"])
def test_tables_with_units(kind):
    ra, dec, z = np.transpose(EXPECTED)
    Table({"RA": np.radians(ra) * u.rad, "DEC": dec * u.deg, "Z": z}).write("table", format=kind)
    assert_close(read(Path("table").read_bytes()), EXPECTED)


def test_galactic_and_skycoord_positions_grid_like_ra_and_dec():
    place = SkyCoord([170.06], [52.45], unit="deg")
    expected = sky().lim.grid_catalog({"ra": place.ra.deg, "dec": place.dec.deg, "z": [2.85]})
    for catalog in (
        {"l": place.galactic.l, "b": place.galactic.b, "z": [2.85]},
        Table({"position": place.fk4, "z": [2.85]}),
    ):
        assert_close(sky().lim.grid_catalog(catalog), expected)


def test_columns_can_be_named_or_numbered():
    text = "a,d,z_spec,z_phot\n150.125,-0.51,2.85,1\n150.25,2.5,2.9,1\n"
    assert_close(read(text, columns={"ra": "A", "dec": "d", "redshift": "z_spec"}), EXPECTED)
    for content in text, text.partition("\n")[2]:
        assert_close(read(content, columns={"ra": 0, "dec": 1, "redshift": 2}), EXPECTED)


def test_a_choice_of_column_holds_when_the_table_is_gridded():
    Path("two.csv").write_text("ra,dec,redshift,z_spec\n170,52.5,1,2.85\n")
    assert (
        sky()
        .lim.grid_catalog(xlim.read_catalog("two.csv", columns={"redshift": "z_spec"}))
        .attrs["n_objects"]
        == 1
    )


def test_rows_with_no_position_are_kept_and_counted():
    with pytest.warns(xlim.XlimWarning, match="Of the 5 rows .* 4 have no position"):
        rows = read("id,ra,dec,z\n1,,,2\n2,10,N/A,2\n3,10,-99,2\n4,10,5,2\n5,10,5\n")
    assert np.isnan(rows).any(axis=1).tolist() == [True, True, True, False, True]


def test_a_row_that_starts_with_a_hash_is_never_dropped_silently():
    with pytest.warns(xlim.XlimWarning, match="1 have no position"):
        assert len(read("ra,dec,z\n#VALUE!,2,3\n1,2,3\n")) == 2
    with pytest.warns(xlim.XlimWarning, match="1 rows start with a comment mark"):
        assert len(read("id,ra,dec,z\n#7,1,2,3\n8,1,2,3\n")) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ra,dec,z_spec,z_phot\n1,2,3,4\n", "more than one redshift column.*z_spec.*z_phot"),
        ("ra,dec,z,z\n1,2,3,4\n", "more than one redshift column"),
        ("ra,dec,mag\n1,2,3\n", "no redshift column"),
        ("1 2 3\n4 5 6\n", "no line names its position columns"),
        ("ra,dec,z\n1,2,3\n1,2,high\n", "row 2 has z = 'high'"),
        ("ra,dec,z\n1,2,3\nra,dec,z\n1,2,3\n", "row 2 has ra = 'ra'"),
        ("ra,dec,z\n2,150,3\n", "not on the sky"),
        ("ra,dec,z\n150:30:00,2,3\n", "in hours"),
        ("ra,dec,z\n1,5,2,5,3,5\n", "line 1 below its header has 6 cells"),
        ("id ra dec z\n1 10 20 3\n10 20 3\n", "line 2 below its header has 3 cells"),
        ('x,y,z\n"1,234",2,3\n', "decimals or thousands"),
        ("", "is empty"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, message):
    with pytest.raises(ValueError, match=f"catalog.*{message}"):
        read(text)


def test_real_catalogues():
    path = public("meer21cm_test_gal.fits")
    catalog, raw = xlim.read_catalog(path), fits.getdata(path, 1)
    assert len(catalog) == 4166
    np.testing.assert_array_equal(
        [catalog["ra"], catalog["dec"], catalog["redshift"]], [raw["RA"], raw["DEC"], raw["Z"]]
    )
    assert len(xlim.read_catalog(public("limpy_halos_L205_z7.00.npz"))) == 259_995


PIECES = [
    "ra",
    "dec",
    "z",
    "x",
    "y",
    ",",
    ";",
    " ",
    "\t",
    "\n",
    "\r",
    '"',
    "#",
    "1",
    "2.5",
    ":",
    "-",
    "e9",
    "nan",
    "(deg)",
    "|",
    "\0",
]


@quiet
@settings(max_examples=300)
@given(
    st.binary(max_size=60)
    | st.tuples(
        st.sampled_from(
            ["", "ra,dec,z\n", "ra dec z\n", "ra;dec;z\n1;2;3\n", "# %ECSV 1.0\n# ---\n"]
        ),
        st.lists(st.sampled_from(PIECES), max_size=25).map("".join),
    ).map("".join)
)
def test_any_content_gives_a_table_or_an_error_that_names_the_file(content):
    try:
        outcome = read(content)
    except ValueError as error:
        outcome = str(error)
    assert "catalog'" in outcome if isinstance(outcome, str) else not np.isinf(outcome).any()


@given(
    st.lists(
        st.tuples(st.floats(0, 359.9), st.floats(-90, 90), st.floats(0, 20)), min_size=1, max_size=5
    ),
    st.sampled_from([",", ";", "\t", "  "]),
    st.booleans(),
)
def test_written_values_come_back(rows, separator, commas):
    text = "\n".join(separator.join(map(str, row)) for row in [("ra", "dec", "z"), *rows])
    np.testing.assert_allclose(
        read(text.replace(".", ",") if commas and separator != "," else text),
        rows,
        rtol=1e-12,
        atol=1e-15,
    )
