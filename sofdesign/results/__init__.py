"""What a search hands back, and the check that every claim goes through."""
