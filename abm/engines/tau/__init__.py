"""The tau-leap engine: many events at a time where populations are large, one by one elsewhere.

`network` compiles the model, `step_size` and `switches` choose a leap's length, `leap` makes it,
`single` takes exact steps, and `engine` gives them to the driver. Most leaps are plain: those are
made for many replicates side by side, by the `kernel` that is compiled from `plain_leap`.
"""
