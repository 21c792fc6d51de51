"""`solve` beside IPOPT and SLSQP, on discretised problems, and with bounds."""
