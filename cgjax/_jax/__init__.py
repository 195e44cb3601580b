"""All that depends on how JAX and XLA work inside. Nothing here knows of solvers."""
