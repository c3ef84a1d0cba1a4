"""The checks of a scenario's names, populations and size, and its warnings."""
