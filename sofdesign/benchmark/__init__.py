"""Run many designs, keep their results, and report on them."""
