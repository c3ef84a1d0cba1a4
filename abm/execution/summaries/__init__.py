"""What is kept of replicates as they come, in bounded memory."""
