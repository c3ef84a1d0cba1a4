"""What can happen to the animals, and at what rate."""
