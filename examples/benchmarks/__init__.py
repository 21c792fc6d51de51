"""Constrained training tasks, and the methods compared on them."""
