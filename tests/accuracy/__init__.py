"""fextx against least squares on the explicit indicator matrix, and against other packages."""
