"""What every model shares: the sampling loop, convergence, results and their storage."""
