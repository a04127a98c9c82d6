"""The code in the README, the manual and the example scripts runs, and prints what is shown.

With REFRESH_DOCS=1 the outputs, the pictures and the notebooks are written anew.
"""

import os
import re
import runpy
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from textwrap import dedent

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
REFRESH = bool(os.environ.get("REFRESH_DOCS"))
BLOCK = re.compile(
    r"^(?P<block>(?P<indent> *)```python\n(?P<code>.*?)^ *```\n)"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?(?=(?:\n!\[[^\]]*\]\((?P<picture>[^)]*)\))?)",
    re.DOTALL | re.MULTILINE,
)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
NOTEBOOKS = sorted(ROOT.glob("docs/examples/*.ipynb"))


def printed_by(code, page, names):
    with redirect_stdout(StringIO()) as stream:
        exec(compile(dedent(code), page.name, "exec"), names)
    return "".join(f"{line.rstrip()}\n" for line in stream.getvalue().splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom_and_shows_its_output(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    plt.close("all")
    names, ran = {}, []

    def run(match):
        ran.append(match["code"])
        printed, shown = printed_by(match["code"], page, names), match["output"] or ""
        assert bool(plt.get_fignums()) == bool(match["picture"])
        if REFRESH and match["picture"]:
            plt.savefig(page.parent / match["picture"], dpi=110)
        plt.close("all")
        assert not match["picture"] or (page.parent / match["picture"]).exists()
        # The schedule of that example is not unique within its gap, so its figures may differ.
        is_exact = "day_ahead" not in "".join(ran)
        assert REFRESH or (
            printed.split() == shown.split() if is_exact else bool(printed) == bool(shown)
        )
        return match["block"] + (f"\n```text\n{printed}```\n" if printed else "")

    text = BLOCK.sub(run, page.read_text(encoding="utf-8"))
    assert names.keys() & {"pypsa_chp", "RULE"}
    if REFRESH:
        page.write_text(text, encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_output(path, tmp_path):
    def kinds(notebook):
        cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
        return [[sorted(output.get("data", ["stream"])) for output in c.outputs] for c in cells]

    stored, fresh = (nbformat.read(path, 4) for _ in range(2))
    folder = {"metadata": {"path": tmp_path}}
    nbclient.NotebookClient(fresh, timeout=600, record_timing=False, resources=folder).execute()
    for cell in fresh.cells:  # messages of the libraries name the folder that they are installed in
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if REFRESH:
        fresh.metadata = stored.metadata
        nbformat.write(stored := fresh, path)
    assert kinds(stored) == kinds(fresh)
    assert all(kinds(stored))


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
