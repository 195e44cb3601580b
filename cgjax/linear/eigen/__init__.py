"""A few eigenvalues and eigenvectors of a Hermitian operator, and their derivatives."""
