"""The questions that can be asked of an operator, one a file."""
