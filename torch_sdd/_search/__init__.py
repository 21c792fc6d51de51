"""Moving the weights by trial: line searches, and the restoration of feasibility."""
