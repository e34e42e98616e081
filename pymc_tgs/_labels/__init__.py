"""What needs the model after sampling labels: their likeliest path, and the sum over them."""
