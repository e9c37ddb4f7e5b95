"""From goals to a verified design."""
