"""The examples and every Python block of the documentation. Run with `pytest -m manual`."""

import os
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
IN_EVERY_RUN = ("differentiate", "tune_ridge")
EXAMPLES = [
    pytest.param(path, marks=[pytest.mark.extended] * (path.stem not in IN_EVERY_RUN))
    for path in sorted((ROOT / "examples").glob("*.py"))
]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    )


@pytest.mark.manual
@pytest.mark.parametrize(
    "source",
    [*filter(code_of, PAGES), *EXAMPLES],
    ids=lambda path: path.name,
)
def test_it_runs(source, tmp_path, tmp_path_factory):
    script = tmp_path / "script.py"
    script.write_text(
        code_of(source) if source.suffix == ".md" else source.read_text(encoding="utf-8"),
        encoding="utf-8",
    )
    # The scripts share their compiled programs on disk, as a user's would.
    shared = tmp_path_factory.getbasetemp().parent / "programs"
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "true", "XDG_CACHE_HOME": str(shared)}
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', prose_of(page)):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link
