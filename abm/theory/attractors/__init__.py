"""Where the mean field goes in the long run, and how stable that is."""
