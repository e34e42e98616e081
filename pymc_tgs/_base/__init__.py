"""What every other part uses: checks of arguments, compiled kernels, warnings and errors."""
