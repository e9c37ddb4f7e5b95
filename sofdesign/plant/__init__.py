"""Plants, their scaling, and the structure of a controller for them."""
