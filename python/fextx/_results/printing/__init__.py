"""How one fit shows itself: as a summary, and to maketables."""
