"""A fitted model: what it answers, how it prints, and how it is saved."""
