"""Machine code from expressions. Nothing else imports Numba or llvmlite."""
