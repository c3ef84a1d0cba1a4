"""A scenario written out for people (`show`) and for other programs (SBML)."""
