"""The functions that fit: from a model and a source to results."""
