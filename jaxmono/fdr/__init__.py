"""False discovery rates: which of many p-values, z-scores or tested streams to report."""
