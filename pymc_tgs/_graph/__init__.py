"""What can be read, and proved, from a model's PyTensor graph."""
