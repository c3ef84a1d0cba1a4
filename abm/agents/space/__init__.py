"""The Mesa model in space.

| Module        | Its job                                                          |
|---------------|------------------------------------------------------------------|
| grid          | Mesa's discrete space for a scenario's sites                     |
| landscape     | the community, with each animal at a site                        |
| readings      | how formulas read a site, its links and averages over sites      |
| channels      | what can happen at a site or along a link                        |
| rates         | a ceiling on the rate of every site and link                     |
| loop          | the exact event loop                                             |
| interventions | entries and interventions, site by site                          |
"""
