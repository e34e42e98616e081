"""Variable selection: from a user's table to a model, its draws and its effects."""
