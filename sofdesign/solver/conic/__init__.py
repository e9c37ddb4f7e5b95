"""Convex programs: cones, the Newton step, and Clarabel."""
