"""What finite size adds to the mean field: noise and the master equation."""
