"""What the user asks for: the formula, the options and the model that they describe."""
