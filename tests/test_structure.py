"""Each concept has one home."""

import re

import pytest

from tests.support import ROOT

SOURCES = {
    path.relative_to(ROOT / "xlim").as_posix(): path.read_text()
    for path in (ROOT / "xlim").rglob("*.py")
}


def files_with(pattern):
    return {name for name, text in SOURCES.items() if re.search(pattern, text)}


def test_only_compute_and_io_ask_whether_an_array_is_lazy():
    assert {name.split("/")[0] for name in files_with(r"\bis_lazy\(")} <= {"compute", "io"}


def test_the_kind_of_sky_is_tested_in_three_files_at_most():
    tests = r"""[=!]= ["'](curved|flat)["']|isinstance\(.*Sky\b|\.is_uniform\b"""
    assert len(files_with(tests)) <= 3


@pytest.mark.parametrize(
    "sign", [r"= of_bare_function\(|else of_bare_function\(", r"PowerTable\(table"]
)
def test_a_model_is_read_in_one_place(sign):
    assert files_with(sign) == {"models/reading.py"}
