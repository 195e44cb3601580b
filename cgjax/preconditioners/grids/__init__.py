"""Multigrid on a grid, from products and array operations alone, so that it can be traced."""
