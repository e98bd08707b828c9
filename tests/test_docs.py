"""Every Python block of the manual runs as pasted, and so does every xlim command."""

import re
import runpy
import shlex

import numpy as np
import pytest

from tests.support import ROOT, public, quiet
from xlim.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Code, and what the page says that it prints.
BLOCK = re.compile(
    r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.name == "README.md" else quiet)
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_the_code_of_a_page_runs_and_prints_what_it_says(page, capsys):
    names = {}
    for language, code, shown in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for command in re.findall(r"^\$ xlim (.*)", code.replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(command)) == 0, command
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_links_of_a_page_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_halo_box_matches_an_independent_calculation():
    path = public("limpy_halos_L205_z7.00.npz")
    result = runpy.run_path(str(ROOT / "examples" / "halo_box.py"))["reconstruct"](path)
    np.testing.assert_allclose(result.power, [34044, 14503, 5861.9, 2029.2, 751.61], rtol=5e-5)
    np.testing.assert_array_equal(result.n_modes, [28, 202, 1641, 13152, 116048.5])
    np.testing.assert_allclose(result.wiener_r, [0.333, 0.343, 0.313, 0.326, 0.317], atol=5e-4)
    np.testing.assert_allclose(result.lcb_r, [0.955, 0.919, 0.863, 0.779, 0.701], atol=5e-4)
