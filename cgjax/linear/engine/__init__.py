"""What every Krylov method shares: the driver, its verdicts, and the derivative rule."""
