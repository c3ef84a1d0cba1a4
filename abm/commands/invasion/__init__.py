"""What the commands ask about mutants: how they come, their goal, and their fitness."""
