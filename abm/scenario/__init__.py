"""Read, check and change scenarios, and find them in the catalogue."""
