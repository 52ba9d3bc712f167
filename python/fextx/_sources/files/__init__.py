"""Reading the user's files, whole or in batches, and writing ours."""

from fextx._sources.files.output import atomic
from fextx._sources.files.source import FileSource, open_source

__all__ = ["FileSource", "atomic", "open_source"]
