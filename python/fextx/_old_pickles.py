"""Where to find what the pickles of release 0.1 name: a pickle holds the path of each class."""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "_feols": "_fitting.feols",
    "_files": "_sources.files",
    "_files.decoding": "_sources.files.decoding",
    "_files.options": "_model.read_options",
    "_files.part": "_sources.files.part",
    "_files.paths": "_sources.files.paths",
    "_fit": "_results.fit",
    "_fits": "_results.fits",
    "_ols": "_fitting.ols",
    "_options": "_model.options",
    "_state": "_results.state",
}
_RENAMED = {
    ("_fit", "load"): ("_results.loading", "load"),
    ("_options", "_Rule"): ("_model.description", "Rule"),
}


class _Forwarder(ModuleType):
    """Stands for a module that has moved, and imports it only once a pickle asks for a name."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # as tools that walk `sys.modules` ask for
            raise AttributeError(name)
        old = self.__name__.removeprefix("fextx.")
        home, name = _RENAMED.get((old, name), (_MOVED[old], name))
        return getattr(import_module(f"fextx.{home}"), name)


def register() -> None:
    for old in _MOVED:
        sys.modules.setdefault(f"fextx.{old}", _Forwarder(f"fextx.{old}"))
