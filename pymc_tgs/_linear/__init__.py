"""The regression engine: arrays in, arrays out. Nothing here knows of PyMC or PyTensor."""
