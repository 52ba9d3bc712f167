"""Where rows come from, and how their columns reach the extension."""
