"""Find a spike-and-slab in the graph of a model that is written by hand."""
