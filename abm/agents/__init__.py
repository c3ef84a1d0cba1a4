"""Any scenario as a Mesa model, with one agent for each animal.

| Module        | Its job                                                            |
|---------------|--------------------------------------------------------------------|
| ecosystem     | the model: steps, entries, interventions, data collection          |
| animal        | the agent, its traits and its hooks                                |
| community     | who is alive in which population, at what time and parameters      |
| population    | one population's animals, and running summaries of their traits    |
| channels      | what can happen, and how it is carried out on animals              |
| formulas      | expressions as Python functions of a community                     |
| rates         | the community's channels, their rates, and bounds on those         |
| gillespie     | the exact event loop                                               |
| leaping       | tau-leaps                                                          |
| space/        | the same on the sites of a Mesa discrete space                     |
| audit         | finds and reports an invalid rate, trait or litter                 |
| mesa_versions | evens out the differences between releases of Mesa 3               |
"""

from abm.agents.animal import Animal
from abm.agents.ecosystem import Ecosystem

__all__ = ["Animal", "Ecosystem"]
