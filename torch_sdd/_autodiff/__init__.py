"""Gradients beyond the one that training takes, and what the base optimizer does with them."""
