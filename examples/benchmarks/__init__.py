"""Ten constrained training tasks, and the methods compared on them."""
