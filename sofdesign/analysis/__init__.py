"""What a closed loop achieves: its poles and norms."""
