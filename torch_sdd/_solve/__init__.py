"""Full-batch problems: a loop over the optimizer that ends with a certificate or a reason."""
