"""The driver's schedule worked out beforehand, for theory and for checks."""
