"""Learning the parameters of a Gaussian process. Start at `fit.py`."""
