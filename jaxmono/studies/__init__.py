"""Monte Carlo studies: sources, the runner, results, checkpoints and plots."""
