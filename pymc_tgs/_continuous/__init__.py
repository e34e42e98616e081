"""The step for real variables whose conditionals are normal."""
