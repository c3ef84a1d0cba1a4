"""How rates depend on the time, found once from the formulas."""
