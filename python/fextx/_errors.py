"""The errors and warnings that fextx raises."""


class FextxError(Exception):
    """The base of every error that fextx raises."""


class FormulaError(FextxError, ValueError):
    """The formula or an option cannot be understood, or asks for something undefined."""


class DataError(FextxError, ValueError):
    """The data cannot be read, or cannot support the model or the question."""


class SolverError(FextxError, RuntimeError):
    """A factorisation or an iteration failed."""


class ResourceError(FextxError, MemoryError):
    """A step would need more memory than there is. Nothing was allocated for it."""


class FextxWarning(UserWarning):
    """The base of every warning that fextx gives."""
