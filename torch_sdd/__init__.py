"""Train PyTorch models under constraints."""

__version__ = "1.0.0"
