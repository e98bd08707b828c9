"""Tables in text files, as people really save them."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from xlim._advice import Advice
from xlim._deferred import table
from xlim._limits import require_memory
from xlim._warning import warn
from xlim.io.source import Source
from xlim.io.tables.cells import MISSING, looks_like_position

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Formats that describe their own columns, and that astropy reads.
_DESCRIBED = {
    r"\s*# %ECSV": "ascii.ecsv",
    r"#\s+1\s+\w+.*\n#\s+\d+\s+\w+": "ascii.sextractor",
    r"(\\.*\n)*\|.*\n\| *(double|float|real|int|long|char) *\|": "ascii.ipac",
    r"(?:.*\n){0,200}?Byte-by-byte Description of file": "ascii.cds",
    r"#K \w+ +=": "ascii.daophot",
    r"(?:%.*\n|\s)*\\begin\{deluxetable": "ascii.aastex",
    r"(?:.*\n){0,20}?.*\\begin\{tabular": "ascii.latex",
    r"(?i)\s*<(!doctype html|html|table)": "ascii.html",
    r"(?:#.*\n)*.*\t.*\n\d*[NS](\t\d*[NS])+\n": "ascii.rdb",
    r"=+( +=+)+ *\n.*\n=+( +=+)+ *\n": "ascii.rst",
    r"(?:#.*\n)*<HEADER>\n": "ascii.tdat",
}
_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_SEARCHED, _LONGEST_LINE = 2000, 100_000
_COPIES = 5  # that decoding and parsing hold at once
_COMMENT = r"[ \t]*\"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```)"  # not a spreadsheet's #VALUE!
_RULE = re.compile(r"(?=.*(?:---|===))[-=+|\s:;,]*")


@dataclass(frozen=True)
class Wanted:
    """The columns by which a table is recognised."""

    locate: Callable[[list[str]], list[str]]  # two of a header's names, or none
    by_number: bool  # so that there need be no header
    advice: str
    refuses: Callable[[str], bool] = lambda _: False  # a heading that must not be passed over


def read_text_table(path: str, wanted: Wanted) -> Any:
    """Find the header by its columns' names, and read the rows below it."""
    source = Source(path)
    require_memory(_COPIES * source.size, f"Reading '{path}'", "Split it, or save it as FITS.")
    with source.path() as unpacked, open(unpacked, "rb") as file:
        text = _decoded(file.read())
    for pattern, name in _DESCRIBED.items():
        if re.match(pattern, text[:_LONGEST_LINE]):
            return _described(text, name)
    header = _find_header(text, wanted)
    if wanted.by_number:
        _report_damaged_first_row(path, text[: header.end], header)
    body, units = _without_units_row(_without_dittos(text[header.end :], header), header)
    _report_commented_rows(path, body, header)
    result = table.Table.from_pandas(_rows(body, header))
    for name, unit in units.items():
        result[name].meta["unit"] = unit
    return result


def _described(text: str, kind: str) -> Any:
    try:
        return table.Table.read(text.strip().split("\n"), format=kind, guess=False)
    except (LookupError, AttributeError, TypeError) as error:
        name = kind.removeprefix("ascii.").upper()
        detail = f" It lacks {error}." if isinstance(error, KeyError) else ""
        raise ValueError(f"it starts as {name}, but its header is damaged.{detail}") from None


@dataclass(frozen=True)
class _Header:
    names: list[str]
    delimiter: str
    places: list[int]  # of the two columns that mark a row of data
    end: int

    def fits(self, line: str) -> bool:
        cells = _cells(line, self.delimiter)
        return len(cells) > max(self.places) and all(
            looks_like_position(cells[i]) for i in self.places
        )

    def for_row(self, line: str, wanted: Wanted) -> _Header | None:
        """Return this header as the first row reads it: by another separator, or with no gaps."""
        named = [name for name in self.names if name.strip("_")]
        count = len(_cells(line, self.delimiter))
        if self.delimiter == "\t" and len(named) == count < len(self.names):  # lined up by tabs
            places = [named.index(name) for name in wanted.locate(named)]
            return replace(self, names=named, places=places).for_row(line, wanted)
        others = [d for d in _DELIMITERS if count == 1 and len(_cells(line, d)) == len(self.names)]
        headers = (replace(self, delimiter=each) for each in (self.delimiter, *others))
        return next((header for header in headers if header.fits(line)), None)


def _decoded(content: bytes) -> str:
    """Decode text in any usual encoding, with any line ends."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:200]
    if encoding is None and start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise
        # Legacy code pages agree on digits and signs, so positions do not depend on this guess.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is neither text, a FITS table nor a NumPy archive.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _lines(text: str) -> Iterator[tuple[str, int, int]]:
    matches = re.finditer(r"(?m)^.*\S.*", text[: _LINES_SEARCHED * 1000])
    for match in itertools.islice(matches, _LINES_SEARCHED):
        yield match[0][:_LONGEST_LINE], match.start(), match.end()


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def _find_header(text: str, wanted: Wanted) -> _Header:
    """Return the last line that names the columns before the first that holds values."""
    found: list[_Header] = []
    heading = ""
    for line, start, end in _lines(text):
        if not re.match(_COMMENT, line):
            for earlier in reversed(found[-20:]):
                if fitting := earlier.for_row(line, wanted):
                    return fitting
        for delimiter in _DELIMITERS:
            if header := _as_header(line, delimiter, end, wanted):
                if (mark := re.match(_COMMENT, line)) and header.fits(line[mark.end() :]):
                    break  # a row that was commented out
                if wanted.by_number and header.fits(line):
                    if wanted.refuses(heading):
                        raise ValueError(
                            Advice(f"its header, {heading[:80]!r}, does not name ", wanted.advice)
                        )
                    names = [f"col{number}" for number in range(len(header.names))]
                    return _Header(names, delimiter, header.places, start)
                found.append(header)
                break
        heading = line if re.search(r"[^\W\d_]", line) else heading
    if found:
        return found[0]
    starts = [line[:160] for line, _, _ in _lines(text)]
    data = next((n for n, line in enumerate(starts) if not re.match(_COMMENT, line)), 0)
    shown = " and ".join(map(repr, starts[max(0, data - 1) : data + 1])) or "''"
    raise ValueError(Advice(f"it starts {shown}, and no line names ", wanted.advice))


def _as_header(line: str, delimiter: str, end: int, wanted: Wanted) -> _Header | None:
    line = re.sub(r"^\s*[#%]+ *(?![,;\t])", "", line)
    if delimiter == " ":
        line = re.sub(r"(?i)\b(log_?10|lg|ln|log)\s+", r"\1_", line)
        line = re.sub(r"(?<!\s)\s+(?=[(\[])", "", line)  # "Dec (deg)" is one name
        line = re.sub(
            r"\[[^\[\]]{,80}\]|\([^()]{,80}\)",
            lambda unit: unit[0].replace(" ", "\N{NO-BREAK SPACE}"),
            line,
        )
    cells = _cells(line, delimiter)[:5000]
    names = _distinct([cell.replace("\N{NO-BREAK SPACE}", " ") for cell in cells])
    places = [names.index(name) for name in wanted.locate(names)]
    return _Header(names, delimiter, places, end) if places else None


def _distinct(cells: list[str]) -> list[str]:
    """Add underscores to names that are empty or repeated."""
    names: dict[str, None] = {}
    latest: dict[str, str] = {}
    for cell in cells:
        name = latest.get(cell, cell)
        while not name or name in names:
            name += "_"
        names[name], latest[cell] = None, name
    return list(names)


def _without_dittos(body: str, header: _Header) -> str:
    """Keep a lone quotation mark, for "the same again", from joining rows into one cell."""
    if '"' not in body:
        return body
    gap = r"[ \t]" if header.delimiter == " " else re.escape(header.delimiter)
    lone = re.compile(rf'(?:^|(?<={gap})) *" *(?={gap}|$)')
    lines = body.split("\n")
    for number, line in enumerate(lines):
        if (
            '"' in line
            and '"' not in (plain := lone.sub("ditto", line))
            and (header.fits(plain) or not header.fits(line))
        ):
            lines[number] = (
                plain
                if line.count('"') % 2 or len(_cells(line, header.delimiter)) < len(header.names)
                else line
            )
    return "\n".join(lines)


def _without_units_row(body: str, header: _Header) -> tuple[str, dict[str, str]]:
    """Skip a row of units and a rule under the header, and return the units."""
    units: dict[str, str] = {}
    skipped = 0
    for line, _, end in _lines(body):
        if _RULE.fullmatch(line):
            skipped = end
        elif units or not (units := _units_in(line, header)):
            break
        else:
            skipped = end
    return body[skipped:], units


def _units_in(line: str, header: _Header) -> dict[str, str]:
    """Read a row of units. It may stop short, if the columns that have none come last."""
    for delimiter in header.delimiter, *_DELIMITERS:
        cells = [
            re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell)
            for cell in _cells(line.lstrip("# "), delimiter)
        ]
        if (
            len(cells) > max(header.places)
            and len(cells) <= len(header.names)
            and all(_is_unit(cells[i]) for i in header.places)
        ):
            return dict(zip(header.names, cells, strict=False))
    words = re.findall(r"[^\s,;|#()\[\]]+", line)
    if any(_is_unit(word) and not word.lower().startswith("deg") for word in words) and all(
        map(_is_unit, words)
    ):
        raise ValueError(
            f"its row of units, {line[:80]!r}, does not line up with {header.names[:30]}. Give one "
            "for each column."
        )
    return {}


def _is_unit(cell: str) -> bool:
    angle = r"(deg|rad|hour|arc)\w*|°|h|hrs?|[hd]+\W?m+\W?s+|km ?/ ?s"
    return bool(
        re.fullmatch(
            rf"{angle}|.{{0,20}}(?<![a-z])c?[kmg]pc.{{0,20}}|[mun]?K\^?2",
            cell.strip('"'),
            re.IGNORECASE,
        )
    )


def _report_damaged_first_row(path: str, above: str, header: _Header) -> None:
    """Where a table needs no header, a first row with a slip in it passes for one."""
    line = above.rstrip().rpartition("\n")[2][:_LONGEST_LINE]
    cells = [] if re.match(_COMMENT, line) else _cells(line, header.delimiter)
    if len(cells) == len(header.names) and any(
        looks_like_position(cells[i]) for i in header.places
    ):
        warn(f"In '{path}', the line {line[:80]!r} is taken for a heading, and is left out.")


def _report_commented_rows(path: str, body: str, header: _Header) -> None:
    """Count comments that read as rows, since an object's name may start with a hash."""
    lines = re.findall(rf"\n{_COMMENT}(.*)", body)
    if count := sum(header.fits(line[:_LONGEST_LINE]) for line in lines):
        warn(f"In '{path}', {count} rows start with a comment mark, and are left out.")


def _rows(body: str, header: _Header) -> pd.DataFrame:
    spaces = header.delimiter == " "
    # Emptied, not removed, so that an error's line number still counts from the header.
    body = re.sub(rf"\n(?:{_COMMENT}.*|[ \t,;|\"]+|[-=+| ]{{12,}})(?=\n|$)", "\n", "\n" + body)[1:]
    commas = (
        header.delimiter == ";"
        and re.search(r"\d,\d", body[:10_000])
        and not re.search(r"\d\.\d", body[:10_000])
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            rows = pd.read_csv(
                io.BytesIO(body.encode(errors="replace")),
                sep=r"\s+" if spaces else header.delimiter,
                names=header.names,
                index_col=False,
                skipinitialspace=True,
                comment="#" if spaces else None,
                decimal="," if commas else ".",
                na_values=MISSING,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        _require_even_rows(body, header)
        raise ValueError(f"its rows do not fit its header: {error}") from None
    if spaces and rows[header.names[-1]].isna().any():
        _require_even_rows(body, header)
    if '"' in body:
        _require_no_swallowed_row(rows, header)
    return rows


def _require_even_rows(body: str, header: _Header) -> None:
    """Name the first row that is too long or, between spaces, so short that cells would shift."""
    for number, line in enumerate(body.split("\n")):
        spaces = header.delimiter == " "
        count = len(
            _cells((line.partition("#")[0] if spaces else line)[:_LONGEST_LINE], header.delimiter)
        )
        if count > len(header.names) or (spaces and 0 < count < len(header.names)):
            raise ValueError(
                f"line {number} below its header has {count} cells, but the header has "
                f"{len(header.names)}: {line[:80]!r}. Quote cells that hold the separator, and "
                "write nan in empty ones."
            )


def _require_no_swallowed_row(rows: pd.DataFrame, header: _Header) -> None:
    """Refuse a stray quotation mark, which makes one cell of all the rows up to the next."""
    for name in rows.select_dtypes(exclude="number"):
        for row, cell in enumerate(rows[name]):
            if isinstance(cell, str) and any(map(header.fits, cell.split("\n")[1:])):
                raise ValueError(
                    f"in row {row + 1}, a quotation mark in {name!r} opens a cell that runs over "
                    "the next rows. Remove it, or close it."
                )
