"""What optimal traits mean: games, and their best responses as formulas."""
