"""Rewriting the headers that other programs write, so that wcslib reads what they mean."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from xlim._advice import Advice, Fix
from xlim._deferred import fits
from xlim._warning import warn
from xlim.cube.lines import LINES
from xlim.cube.quantities import known_unit
from xlim.cube.records import damaged, is_number
from xlim.cube.sky import require_small_wcs

Cards = Mapping[str, Any] | None

# wcslib takes any of these that is not a number to be missing.
_NUMERIC = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)\d+|(CD|PC|PV)\d+_\d+|(CD|PC)\d{6}|[AB]P?_(\d+_\d+|ORDER)|L(ON|AT)POLE"
    r"|EQUINOX|EPOCH|REST(FRQ|FREQ|WAV)|VELREF|B(MAJ|MIN|PA)\d*"
)
_TEXT = re.compile(r"(CTYPE|CUNIT)\d+|RADE(C)?SYS|SPECSYS")
_DOPPLER = {"RADI": "VRAD", "OPTI": "VOPT", "RELA": "VELO"}
_FRAMES = {
    "LSR": "LSRK",
    "HEL": "BARYCENT",
    "BAR": "BARYCENT",
    "OBS": "TOPOCENT",
    "GEO": "GEOCENTR",
}
_PLAIN_AXES = {"RA": "RA---CAR", "DEC": "DEC--CAR", "GLON": "GLON-CAR", "GLAT": "GLAT-CAR"}
_UNTYPED = ("", "LINEAR", "LAMBDA", "WAVELENGTH", "WAVELEN", "FREQUENCY")
_COMAP_REST = 115.27  # in GHz, which marks that pipeline's export


def with_cards(header: Any, cards: Cards) -> Any:
    """Return a header with the user's ``cards`` set, or removed if they are None."""
    header = header.copy()
    for key, value in (cards or {}).items():
        header.remove(key, ignore_missing=True, remove_all=True)
        header.update({} if value is None else {key: value})
    return header


def mended(header: Any, cards: Cards) -> Any:
    """Return a standard header, once the user's ``cards`` are set."""
    header = fits.Header([_without_d(card) for card in with_cards(header, cards).cards])
    _read_numbers(header)
    _require_types(header)
    require_small_wcs(header)
    if header.get("RESTFRQ") == _COMAP_REST and header.get("CTYPE3") == "FREQ":
        header["RESTFRQ"], header["CDELT3"] = LINES["CO(1-0)"], 1e3 * header.get("CDELT3", 0)
    _choose_matrix(header)
    for axis in range(1, header["NAXIS"] + 1):
        _name_axis(header, axis)
        _finish_step(header, axis)
    _centre_cylinder(header)
    return header


def has(header: Any, pattern: str) -> bool:
    """Return whether any keyword is this pattern."""
    return any(re.fullmatch(pattern, key) for key in header)


def _without_d(card: Any) -> Any:
    """Respell Fortran's 1D6, of which wcslib reads only the 1."""
    if not (_NUMERIC.fullmatch(card.keyword) and isinstance(card.value, float)):
        return card
    image, count = re.subn(r"^(.{8}= *[-+.\d]+)[Dd]", r"\1E", card.image)
    return fits.Card.fromstring(image) if count else card


def _require_types(header: Any) -> None:
    """Refuse values that wcslib would pass over without a word."""
    fix = " Set it with ", Fix.SET_CARDS, "."
    for key in filter(_NUMERIC.fullmatch, header):
        if not is_number(header[key]):
            raise damaged(f"its card {key}", header[key], "a finite number", *fix)
    for key in set(filter(_TEXT.fullmatch, header)):
        if header[key] is None:
            del header[key]
        elif not isinstance(header[key], str):
            raise damaged(f"its card {key}", header[key], "text", *fix)


def _read_numbers(header: Any) -> None:
    for key in set(filter(_NUMERIC.fullmatch, header)):
        values = [card.value for card in header.cards if card.keyword == key]
        if not isinstance(header[key], int | float):
            text = str(header[key] or "").strip().upper().replace("D", "E")
            try:
                number = float(text.lstrip("JB") if key in ("EQUINOX", "EPOCH") else text)
            except ValueError:
                if text and not key.startswith(("BM", "BP", "EPOCH")):
                    problem = f"its card {key} = {header[key]!r} is not a number. Set it with "
                    raise ValueError(Advice(problem, Fix.SET_CARDS, ".")) from None
                del header[key]
            else:
                header[key] = int(number) if key.endswith(("ORDER", "VELREF")) else number
        if len(set(map(str, values))) > 1:
            problem = (
                f"The header has {key} more than once: {values}. The last is used; choose with "
            )
            warn(Advice(problem, Fix.SET_CARDS, "."))


def _choose_matrix(header: Any) -> None:
    """Settle between CD, PC and CROTA, of which wcslib would take one without a word."""
    axes = range(1, header["NAXIS"] + 1)
    pc, cd = (
        np.array([[header.get(f"{key}{i}_{j}", one * (i == j)) for j in axes] for i in axes], float)
        for key, one in (("PC", 1), ("CD", 0))
    )
    steps, stated = np.array([header.get(f"CDELT{i}", 1) for i in axes]), cd.any(axis=1)
    is_unit = np.array_equal(pc, np.eye(len(pc)))
    if has(header, r"PC\d+_\d+") and stated.any():
        if is_unit and (steps[stated] == 1).all():
            _remove(header, r"PC\d+_\d+")
        elif not np.allclose(
            (steps[:, None] * pc)[stated],
            cd[stated],
            0,
            1e-4 * abs(cd[stated]).max(1, keepdims=True),
        ):
            problem = "its CD matrix disagrees with its PC matrix and CDELT. Remove one set with "
            raise ValueError(Advice(problem, Fix.SET_CARDS, "."))
    is_turned = any(header.get(f"CROTA{i}") for i in axes)
    if (
        is_turned
        and has(header, r"(PC|CD)\d+_\d+")
        and is_unit
        and np.array_equal(cd, np.diag(cd.diagonal()))
    ):
        problem = "The header's CROTA is not used, since its PC or CD matrix has no rotation. "
        warn(Advice(problem, "To use it, remove that matrix with ", Fix.SET_CARDS, "."))


def _name_axis(header: Any, axis: int) -> None:
    kind = str(header.get(f"CTYPE{axis}") or "").strip().upper()
    stem, _, suffix = re.sub("-+", "-", kind).partition("-")
    unit = known_unit(header.get(f"CUNIT{axis}") or "?")
    if stem in _PLAIN_AXES and suffix == "DEG":  # the early GBT maps
        header[f"CTYPE{axis}"] = _PLAIN_AXES[stem]
        if stem in ("DEC", "GLAT") and (step := header.get(f"CDELT{axis}")):
            _move_reference(header, axis, -header.get(f"CRVAL{axis}", 0) / step, step)
    elif stem == "FREQ" and suffix in ("HZ", "KHZ", "MHZ", "GHZ"):
        header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = "FREQ", str(known_unit(suffix))
    elif kind in _UNTYPED and unit is not None:
        for name, like in ("WAVE", "m"), ("FREQ", "Hz"):
            if unit.is_equivalent(like):
                header[f"CTYPE{axis}"], header[f"CUNIT{axis}"] = name, unit.to_string("fits")
    elif stem in ("VELO", "VELOCITY") and suffix not in ("F2V", "W2V", "A2V", "TAB", "LOG"):
        convention, _, frame = str(header.get("VELDEF") or "").upper().partition("-")
        if convention[:4] in _DOPPLER:
            header[f"CTYPE{axis}"] = _DOPPLER[convention[:4]]
            if system := _FRAMES.get(suffix or frame[:3]):
                header.setdefault("SPECSYS", system)


def _finish_step(header: Any, axis: int) -> None:
    """Give an idle axis the step that the standard requires, and finish a partial CD matrix."""
    is_cd = has(header, r"CD\d+_\d+") and not has(header, r"PC\d+_?\d+")
    step = header.get(f"CDELT{axis}")
    if step == 0 and header[f"NAXIS{axis}"] == 1:
        header[f"CDELT{axis}"] = 1.0
    elif is_cd and step and not has(header, rf"CD{axis}_\d+"):
        header[f"CD{axis}_{axis}"] = step  # wcslib would ignore CDELT, and step by 1


def _centre_cylinder(header: Any) -> None:
    """Bring a cutout's reference pixel near, since wcslib goes only 180 degrees from it."""
    kinds = {str(header.get(f"CTYPE{n}")): n for n in range(1, header["NAXIS"] + 1)}
    lon, lat = (
        next((n for kind, n in kinds.items() if re.fullmatch(f"({stems})-(CAR|CEA|MER)", kind)), 0)
        for stems in ("RA--|GLON", "DEC-|GLAT")
    )
    is_turned = any(
        header.get(key)
        for key in (f"CROTA{lat}", f"PC{lon}_{lat}", f"CD{lon}_{lat}", f"CRVAL{lat}")
    )
    if lon and lat and not is_turned:
        step = header.get(f"CDELT{lon}", 1) * header.get(f"PC{lon}_{lon}", 1)
        step = step if has(header, r"PC\d+_\d+") else header.get(f"CD{lon}_{lon}", step)
        half = (header[f"NAXIS{lon}"] + 1) / 2
        if (abs(shift := half - header.get(f"CRPIX{lon}", 0)) + half - 1) * abs(step) > 180:
            _move_reference(header, lon, shift, step)
            header[f"CRVAL{lon}"] %= 360


def _move_reference(header: Any, axis: int, pixels: float, step: float) -> None:
    before = header.get(f"CRVAL{axis}", 0)
    header[f"CRPIX{axis}"] = header.get(f"CRPIX{axis}", 0) + pixels
    header[f"CRVAL{axis}"] = (
        0.0 if np.isclose(-before, pixels * step, 1e-12, 0) else before + pixels * step
    )


def _remove(header: Any, pattern: str) -> None:
    for key in {key for key in header if re.fullmatch(pattern, key)}:
        del header[key]
