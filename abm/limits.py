"""Limits on input, far above real use. Past one, the refusal is quick and names it."""

FILE_BYTES = 4_000_000
TABLE_BYTES = 200_000_000
TABLE_ROWS = 2_000_000  # of a CSV file or a series: two centuries of hours
FORMULA_LENGTH = 100_000
FORMULA_NESTING = 100
NESTED_SUMS = 3
ENVIRONMENT_DEPTH = 100
TABLE_NESTING = 12
NAME_LENGTH = 100
POPULATIONS = 1000
CHANNELS = 20_000
TERMS = 1_000_000  # in all formulas, once written out for every population
SITES = 5_000_000
LINKS = 40_000_000  # counting each way; a list of them is limited as a table's rows are
SITE_POPULATIONS = 50_000_000  # sites times populations
FEW_SITES = 64  # as far as these three, sites are written out as populations and have all theory
FEW_SITE_POPULATIONS = 200
FEW_SITE_CHANNELS = 4000
SAMPLES = 2_000_000
FIRINGS = 1_000_000  # of one intervention that repeats
SWEEP_POINTS = 100_000
COUNT = 2**53  # from here on, a float cannot tell a count from the next one
PROBLEMS_LISTED = 40
