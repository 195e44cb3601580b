"""What runs a recurrence: restarts, the test of the true residual, and the derivative rule."""
