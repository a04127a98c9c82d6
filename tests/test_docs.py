"""The code in the README, the docs and the example scripts runs."""

import re
import runpy
import sys
from pathlib import Path
from textwrap import dedent

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {}
    for block in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(dedent(block), page.name, "exec"), names)
    assert names.keys() & {"pypsa_chp", "RULE"}


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("paper_tables", r"primal, window 1 +60.00 +60.00 +64.00 +120.00 +160.00"),
        pytest.param("compare_rules", "min_make_whole", marks=pytest.mark.slow),
        ("zonal_reserve", "system +south"),
    ],
)
def test_an_example_script_runs(script, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert re.search(printed, capsys.readouterr().out)
