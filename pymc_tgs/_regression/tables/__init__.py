"""Users' tables as checked arrays."""
