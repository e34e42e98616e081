"""Sources for labels, counts and hidden states: one for each structure of model."""
