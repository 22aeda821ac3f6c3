"""Speed, memory and statistical measurements. Run them with `python -m benchmarks`."""
