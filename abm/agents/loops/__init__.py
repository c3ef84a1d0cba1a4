"""The two event loops. `gillespie` is the readable reference for what a scenario means."""
