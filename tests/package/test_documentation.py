"""The Python examples of the README and the docs run, page by page, each page in one namespace."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^( *<!-- not run -->\s*\n)?( *)```python\n(.*?)^\2```", re.M | re.S)


def script_of(page):
    """The page with all but its runnable code blanked, so that tracebacks give its line numbers."""
    lines = [""] * (page.count("\n") + 1)
    for block in BLOCK.finditer(page):
        not_run, indent, code = block.groups()
        if not not_run:
            for number, line in enumerate(code.splitlines(), page.count("\n", 0, block.start(3))):
                lines[number] = line.removeprefix(indent)
    return "\n".join(lines)


SCRIPTS = {
    path.relative_to(ROOT).as_posix(): script_of(path.read_text(encoding="utf-8"))
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, script in SCRIPTS.items() if script.strip()])
def test_a_pages_examples_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(SCRIPTS[page], encoding="utf-8")
    search_path = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": search_path, "PYTHONUTF8": "1"}
    command = [sys.executable, script]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_readme_has_an_example():
    assert "fextx.feols(" in SCRIPTS["README.md"]


def test_only_python_blocks_without_the_mark_are_run():
    page = "```python\na\n```\n<!-- not run -->\n```python\nb\n```\n"
    page += "```sh\nc\n```\n  ```python\n  d\n  ```"
    assert [(n, line) for n, line in enumerate(script_of(page).split("\n"), 1) if line] == [
        (2, "a"),
        (12, "d"),
    ]


@pytest.mark.parametrize("page", SCRIPTS)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(
        r"```.*?```|`[^`\n]*`", "", (ROOT / page).read_text(encoding="utf-8"), flags=re.S
    )
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not ((ROOT / page).parent / target).exists()] == []
