"""Engines for any number of sites, which run the template of one site at each of them."""
