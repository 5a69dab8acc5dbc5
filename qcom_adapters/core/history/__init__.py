"""What is kept of the results: their table, the archive, the front, the curves and the trace."""
