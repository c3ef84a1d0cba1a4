"""Adaptive dynamics: evolution by rare, small mutations among residents that have settled.

Throughout, a `point` gives each evolving trait as a share of its range, so units do not matter.
"""
