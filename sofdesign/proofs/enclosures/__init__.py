"""Tests that hold for every gain in a box, in floating point with bounded rounding, at any number of states."""
