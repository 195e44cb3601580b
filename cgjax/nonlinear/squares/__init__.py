"""Sums of squares: one Levenberg-Marquardt step, and the solver and optimiser that drive it."""
