"""The individual engine: exact events among individuals that each have an id and their own traits.

| Module     | Its job                                                          |
|------------|------------------------------------------------------------------|
| mutation   | which traits evolve, and by how much                             |
| routines   | formulas as compiled code that reads individuals                 |
| features   | what in a rate is bounded by its range among the living          |
| plan       | one system's routines: rates, their ceilings, running sums       |
| world      | the memory that the compiled loops share                         |
| living     | births, deaths and moves                                         |
| waiting    | exponential waiting times                                        |
| thinning   | the event loop                                                   |
| replicates | each replicate's way through entries, interventions and samples  |
| run        | a job in, a batch or an error out                                |
| storage    | room for the living and for the life table                       |
| lives      | the life table as a data frame                                   |
"""

from abm.engines.individuals.lives import life_table
from abm.engines.individuals.mutation import BINS, evolving
from abm.engines.individuals.run import simulate_individuals

__all__ = ["BINS", "evolving", "life_table", "simulate_individuals"]
