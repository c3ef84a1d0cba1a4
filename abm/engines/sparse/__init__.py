"""The exact method for large models, in which an event costs only what it touches."""
