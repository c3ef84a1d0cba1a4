"""One file for each command, and the table of their options."""
