"""MkDocs hooks that add the pages which are not in docs/, and lead the links to them."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
LANGUAGES = {".py": "python", ".rs": "rust"}


def on_config(config: MkDocsConfig) -> None:
    """A page that the navigation lacks is listed at its end."""
    listed = set(_pages_in(config.nav))
    folder = Path(config.docs_dir)
    pages = (path.relative_to(folder).as_posix() for path in sorted(folder.rglob("*.md")))
    if others := [page for page in pages if page not in listed]:
        config.nav.append({"More": others})


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {"index.md": _readme(), "api.md": _api(), "examples.md": _examples()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    files.append(File.generated(config, "LICENSE.txt", abs_src_path=str(ROOT / "LICENSE")))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    markdown = markdown.replace("](../README.md", "](index.md")
    markdown = re.sub(r"\]\(\.\./examples/?\)", "](examples.md)", markdown)
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.(\w+)\)", r"](examples.md#\1\2)", markdown)
    # In a table's code GitHub needs a bar escaped, and Python-Markdown would show the backslash.
    return re.sub(r"(?m)^\|.*", lambda row: _with_plain_bars(row[0]), markdown)


def _with_plain_bars(row: str) -> str:
    return re.sub(r"(`+).+?\1", lambda code: code[0].replace(r"\|", "|"), row)


def _pages_in(nav: Any) -> Iterator[str]:
    if isinstance(nav, str):
        yield nav
    else:
        for entry in nav.values() if isinstance(nav, dict) else nav:
            yield from _pages_in(entry)


def _readme() -> str:
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    for old, new in [("docs/", ""), ("examples", "../examples"), ("LICENSE", "LICENSE.txt")]:
        text = text.replace(f"]({old}", f"]({new}")
    return text


def _api() -> str:
    """Every name in `fextx.__all__`, then every public module."""
    package = ROOT / "python" / "fextx"
    [exported] = (
        ast.literal_eval(statement.value)
        for statement in ast.parse((package / "__init__.py").read_text(encoding="utf-8")).body
        if isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]) == "__all__"
    )
    sources = [*package.glob("[a-z]*.py"), *(p.parent for p in package.glob("[a-z]*/__init__.py"))]
    modules = sorted(path.stem for path in sources)
    names = sorted(set(exported) - set(modules), key=lambda name: (name[0].isupper(), name))
    return "\n\n".join(["# Python API", *(f"::: fextx.{name}" for name in [*names, *modules])])


def _examples() -> str:
    paths = sorted(path for path in (ROOT / "examples").iterdir() if path.suffix in LANGUAGES)
    sections = (
        f"## {path.name}\n\n````{LANGUAGES[path.suffix]}\n{path.read_text(encoding='utf-8')}````"
        for path in paths
    )
    return "\n\n".join(["# Examples", *sections])
