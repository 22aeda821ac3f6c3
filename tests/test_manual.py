"""The examples and every Python block of the documentation. Run with `pytest -m manual`."""

import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.manual
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    )


@pytest.mark.parametrize(
    "source",
    [*filter(code_of, PAGES), *sorted((ROOT / "examples").glob("*.py"))],
    ids=lambda path: path.name,
)
def test_it_runs(source, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        code_of(source) if source.suffix == ".md" else source.read_text(encoding="utf-8"),
        encoding="utf-8",
    )
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'(?:\]\(|src=")(?!http)([^)#"]+)', page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
