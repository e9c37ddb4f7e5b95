"""Proofs of stability and of impossibility, and lower bounds."""
