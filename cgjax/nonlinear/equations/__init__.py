"""Solvers for fixed points and for roots."""
