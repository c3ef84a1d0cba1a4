"""Formulas as graphs: parsing, algebra, bounds and printing."""
