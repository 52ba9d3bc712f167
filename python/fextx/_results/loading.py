"""A saved fit, as the class that it had."""

from __future__ import annotations

import os

from fextx._results.fit import Fit, from_state
from fextx._results.glm_fit import GlmFit


def load(path: str | os.PathLike[str]) -> Fit | GlmFit:
    """Reads a fit that `save` wrote. It has the estimates, and none of the data's rows."""
    from fextx._results import saving

    state = saving.read(path)
    if state.model.settings.generalised is None:
        return from_state(Fit, state)
    return from_state(GlmFit, state)
