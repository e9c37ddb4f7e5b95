"""Finding a gain: stages, starts, lifting rounds and direct descent."""
