"""How each command's result reads and looks: one module per command, named after it.

A view reads nothing but the result, and has three functions:

- `text(result)`. The title and the notes are added for it.
- `panels(result)`, the single panels that this result can draw, by kind. Each is a function
  `(result, axes, **options)` that draws into that Axes alone, takes its colours from `style`, and
  labels its lines. The legend is added for it.
- `draw(result, figure)`, which lays those same functions out as the whole figure.

It may add `unasked(result)`, the notes not to print. A sweep has "vary" in `result.options`.
"""
