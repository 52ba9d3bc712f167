"""Imports run one way, between the package's modules and between its folders."""

import ast
import graphlib
from pathlib import Path

import fextx

PACKAGE = Path(fextx.__file__).parent
# Each may import those before it.
FOLDERS = ["_model", "_sources", "_results", "_report", "_fitting", "_cli", "compat"]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


MODULES = {module_name(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imported(node):
    """The package's modules that the code under `node` imports, inside functions too."""
    found = set()
    for statement in ast.walk(node):
        if isinstance(statement, ast.Import):
            found.update(alias.name for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom):
            assert statement.level == 0, "imports are absolute"
            for alias in statement.names:
                whole = f"{statement.module}.{alias.name}"
                found.add(whole if whole in MODULES or alias.name == "_core" else statement.module)
    return found & MODULES.keys()


def for_types_only(tree):
    guards = [node for node in tree.body if isinstance(node, ast.If)]
    guards = [node for node in guards if ast.unparse(node.test) == "TYPE_CHECKING"]
    return {name for guard in guards for name in imported(guard)}


def folder_of(module):
    return module.removeprefix("fextx.").partition(".")[0]


def test_no_module_imports_itself_through_others():
    graph = {name: imported(tree) for name, tree in MODULES.items()}
    # A result prints itself, so the code that prints it names its class only for the type checker.
    for name, tree in MODULES.items():
        if folder_of(name) == "_results":
            graph[name] -= for_types_only(tree) & {
                "fextx._results.fit",
                "fextx._results.glm_fit",
                "fextx._results.components",
                "fextx._results.event_study",
            }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_a_folder_imports_only_from_those_below_it():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FOLDERS)
    for name, tree in MODULES.items():
        if folder_of(name) in FOLDERS:
            above = FOLDERS[FOLDERS.index(folder_of(name)) + 1 :]
            assert not [other for other in imported(tree) if folder_of(other) in above], name
