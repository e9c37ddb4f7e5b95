"""The design functions, and one run from request to result."""
