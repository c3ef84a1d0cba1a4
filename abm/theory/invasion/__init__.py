"""Whether rare mutants grow, and with what probability they last."""
