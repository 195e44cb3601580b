"""The Krylov recurrences, one in each file. They know nothing of tolerances or derivatives."""
