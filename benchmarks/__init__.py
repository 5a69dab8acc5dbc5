"""The comparisons behind the figures in the docs. Run one with `python -m benchmarks.<name>`."""
