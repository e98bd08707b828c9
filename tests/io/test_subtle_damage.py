"""Damage that a parser could pass over, or hang on."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import xlim
from tests.io.layouts import write_fits
from tests.support import noise
from xlim.io.tables.power_table import read_power_table

PATH = "damaged"


def with_card(key, value, **cards):
    """Write a cube and a table, with the last card of a name retyped."""
    table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=np.ones(4))])
    content = Path(write_fits(values=noise((6, 8, 40)), more=[table], **cards)).read_bytes()
    at = content.rindex(f"{key:8}=".encode())
    card = f"{key:8}= {value:>20}".ljust(80).encode()
    Path(PATH).write_bytes(content[:at] + card + content[at + 80 :])
    return PATH


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("NAXIS", "900000000"), ("NAXIS1", "-720"), ("GCOUNT", "-180"), ("TFIELDS", "900000000"),
        ("A_ORDER", "30000"), ("WCSAXES", "20000"), ("CDELT3", "T"), ("CRPIX3", "1E999"),
        ("CUNIT3", "3"),
    ],
)  # fmt: skip
def test_an_impossible_card_is_refused_by_name(key, value):
    with pytest.raises(ValueError, match=f"{PATH}.*{key}"):
        xlim.open_cube(with_card(key, value, A_ORDER=2, B_ORDER=2, WCSAXES=3, CUNIT3="Hz"))


def test_a_fortran_exponent_is_read():
    assert np.diff(xlim.open_cube(with_card("CDELT3", "1.5D6")).frequency) == pytest.approx(1.5e6)


def test_a_header_that_may_give_wrong_values_warns():
    with pytest.warns(xlim.XlimWarning, match="no CRVAL1"):
        xlim.open_cube(with_card("CRVAL1", ""))
    with pytest.warns(xlim.XlimWarning, match="more than its headers describe"):
        xlim.open_cube(with_card("NAXIS3", "2"))


def test_damaged_metadata_can_be_passed_over():
    with pytest.raises(ValueError, match=r"XLIMMETA.*cards="):
        xlim.open_cube(write_fits(XLIMMETA="{"))
    assert xlim.open_cube("cube.fits", cards={"XLIMMETA": None}).shape == (6, 8, 10)


def test_a_changed_byte_in_an_archive_is_noticed():
    np.savez("halos.npz", **{name: np.ones(5000) for name in "xyz"})
    content = bytearray(Path("halos.npz").read_bytes())
    content[20_000] ^= 1
    Path(PATH).write_bytes(content)
    with pytest.raises(ValueError, match="CRC"):
        xlim.read_catalog(PATH)


@pytest.mark.parametrize(
    ("row", "message"), [("1:2.5:30,2,3", "last part"), ("True,2,3", "true and false")]
)
def test_a_cell_that_only_resembles_a_position_is_refused(row, message):
    Path(PATH).write_text(f"ra,dec,z\n{row}\n")
    with pytest.raises(ValueError, match=message):
        xlim.read_catalog(PATH)


def test_a_damaged_first_row_is_not_dropped_in_silence():
    Path(PATH).write_text("0.1 3x\n0.2 20\n0.3 10\n")
    with pytest.warns(xlim.XlimWarning, match="3x"):
        read_power_table(PATH, 0.7)
