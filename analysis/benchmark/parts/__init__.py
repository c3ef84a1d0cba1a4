"""Each file here is a part of the benchmark, found by its name. It defines `report(stopwatch)`."""
