"""Sparse matrices: their layouts in memory, and the numbering of their rows."""
