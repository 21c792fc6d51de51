"""How the weights move: sweeps, step sizes, prox steps and restoration."""
