"""Reproductions of published results, and benchmarks against peers. Run them from a checkout."""
