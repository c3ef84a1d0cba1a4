"""Ways to advance a smooth field, and a last resort where it is not."""
