"""Any scenario as a Mesa model, with one agent for each animal.

| Module        | Its job                                                            |
|---------------|--------------------------------------------------------------------|
| ecosystem     | the model: steps, entries, interventions, data collection          |
| animal        | the agent, its traits and its hooks                                |
| community     | who is alive in which population, at what time and parameters      |
| population    | one population's animals, and running summaries of their traits    |
| events/       | what can happen, at what rate, and how it is carried out           |
| loops/        | the exact event loop, and tau-leaps                                |
| space/        | the same on the sites of a Mesa discrete space                     |
| mesa_versions | evens out the differences between releases of Mesa 3               |
"""

from abm.agents.animal import Animal
from abm.agents.ecosystem import Ecosystem

__all__ = ["Animal", "Ecosystem"]
