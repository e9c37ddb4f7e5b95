"""What a closed loop achieves: poles, norms, and their gradients in K."""
