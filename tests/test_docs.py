"""The Python blocks of the README and the docs run, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^(?P<indent> *)```(?P<language>\w*)\n(?P<code>.*?)^(?P=indent)```$", re.M | re.S)


def script(text):
    """The Python blocks, each line under the number that it has on the page."""
    lines = [""] * (text.count("\n") + 1)
    for block in FENCE.finditer(text):
        if block["language"] == "python":
            first = text.count("\n", 0, block.start("code"))
            for number, line in enumerate(block["code"].splitlines(), start=first):
                lines[number] = line.removeprefix(block["indent"])
    return "\n".join(lines)


def anchors(text):
    headings = re.findall(r"^#+ +(.*)$", FENCE.sub("", text), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def read(page):
    return page.read_text(encoding="utf-8")


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(read(target))):
            yield link


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if script(read(page)).strip()], ids=name)
def test_the_python_blocks_run(page, tmp_path):
    # A process of its own, because a page may change JAX's settings.
    path, folder = tmp_path / "page.py", tmp_path / "empty"
    path.write_text(script(read(page)), encoding="utf-8")
    folder.mkdir()
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    done = subprocess.run([sys.executable, path], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_resolve(page):
    assert list(broken_links(page)) == []


def test_a_faulty_page_would_be_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`\n[a](#a-title) [b](#b) [c](c.md) [d](https://d)\n```python\nf[0](x)\n```\n")
    assert list(broken_links(page)) == ["#b", "c.md"]
    assert script(read(page)).splitlines()[3] == "f[0](x)"
