"""The examples, and every Python block of the manual with what it prints. Run with `-m manual`."""

import os
import re
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import pandas as pd
import pytest

from tests.helpers import ROOT, reads_the_same

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
# A block of code, and the block of its output if one follows.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)


def test_stale_output_is_noticed():
    assert reads_the_same("ATE  0.125 -0.00, n 10", "ATE 0.124 0.00, n 10")
    for printed in ("ATE 0.123, n 10", "ATT 0.125, n 10", "ATE 0.125, n 11", ""):
        assert not reads_the_same("ATE 0.125, n 10", printed)


@pytest.fixture
def as_a_script(tmp_path, monkeypatch):
    """An empty folder and a wide terminal. What the page changes is put back afterwards."""
    monkeypatch.chdir(tmp_path)
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        yield {"__name__": "__main__"}
    jax.config.update("jax_enable_x64", False)
    plt.close("all")


@pytest.mark.manual
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))],
    ids=lambda path: path.name,
)
def test_a_page_shows_what_its_code_prints(page, as_a_script, capsys, request):
    writes = request.config.option.write_output

    def with_output(block):
        code, shown = block[1], block[2] or ""
        exec(compile(code, str(page), "exec"), as_a_script)
        printed = re.sub(r" +$", "", capsys.readouterr().out, flags=re.M)
        if reads_the_same(shown, printed) and not writes:
            return block[0]
        return f"```python\n{code}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    current = BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
    if writes:
        page.write_text(current, encoding="utf-8")
    assert page.read_text(encoding="utf-8") == current, "Run `make docs-output`."


@pytest.mark.manual
@pytest.mark.long
@pytest.mark.extended
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs(script, tmp_path):
    # With the cache of programs on, as a user has it.
    settings = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "XDG_CACHE_HOME": str(tmp_path),
    }
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
