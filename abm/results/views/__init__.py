"""How each command's result reads and looks: one module per command, named after it.

A view has `text(result) -> str` and `draw(result, figure) -> None`, and reads nothing but the
result. The title and the notes are added for it. A sweep has "vary" in `result.options`.
"""
