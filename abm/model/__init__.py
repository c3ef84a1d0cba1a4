"""The one description of the process, which every engine and all theory read."""
