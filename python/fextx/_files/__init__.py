"""Reading the user's files, whole or in batches, and writing ours."""

from fextx._files.options import ReadOptions
from fextx._files.output import atomic
from fextx._files.source import FileSource, open_source

__all__ = ["FileSource", "ReadOptions", "atomic", "open_source"]
