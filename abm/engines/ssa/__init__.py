"""The exact engine: Gillespie's stochastic simulation algorithm, on vector lanes."""
