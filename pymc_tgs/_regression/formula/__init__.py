"""A formula and a table as predictors."""
