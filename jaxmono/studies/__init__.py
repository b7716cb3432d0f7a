"""Monte Carlo studies: the three kinds, sweeps of them, their one runner, and their results."""
