"""The command line's files: read however they were saved, and written as their names say."""

from cgjax._formats.matrices.formats import read_matrix, read_vector, write_vector

__all__ = ["read_matrix", "read_vector", "write_vector"]
