"""The design matrix, which is never copied, and products with it."""
