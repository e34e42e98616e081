"""Post-processing of weighted traces. Nothing here imports a sampler or a model."""
