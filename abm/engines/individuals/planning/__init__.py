"""From a system to the routines that the compiled loops call."""
