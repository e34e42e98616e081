"""A locus, from summary statistics and LD."""
