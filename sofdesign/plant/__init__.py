"""Plants, their units and reduced models, and controller structures."""
