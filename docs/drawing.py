"""A Sphinx extension that runs a page's examples, and shows each picture that they save."""

import contextlib
import io
import re
import shutil
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from sphinx.application import Sphinx

# A block of code, and the block of its output if one follows.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.M | re.S)


def with_figures(app: Sphinx, page: str, source: list[str]) -> None:
    text = source[0]
    drawing = [block for block in BLOCK.finditer(text) if ".savefig(" in block[1]]
    if not drawing:
        return
    folder = Path(app.srcdir) / "figures" / page
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    names: dict[str, Any] = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        before = set(folder.glob("*.png"))
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
            exec(compile(block[1], page, "exec"), names)
        plt.close("all")
        saved = sorted(set(folder.glob("*.png")) - before, key=lambda p: block[1].find(p.name))
        pictures = (f"\n![The figure in {p.name}](figures/{page}/{p.name})\n" for p in saved)
        return block[0] + "".join(pictures)

    end = drawing[-1].end()
    source[0] = BLOCK.sub(run, text[:end]) + text[end:]


def setup(app: Sphinx) -> None:
    plt.switch_backend("Agg")
    app.connect("source-read", with_figures)
