"""One optimizer step, from `augment` to the weights."""
