"""The tau-leap engine: many events at a time where populations are large, one by one elsewhere.

`network` compiles the model, `pace` and `switches` choose a leap's length, `leap` makes it,
`single` takes exact steps, and `drive` carries each replicate through a stretch.
"""

from abm.engines.tau.drive import COARSEST_ACCURACY, DEFAULT_ACCURACY, advance

__all__ = ["COARSEST_ACCURACY", "DEFAULT_ACCURACY", "advance"]
