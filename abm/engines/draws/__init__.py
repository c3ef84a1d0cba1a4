"""Random streams, and the draws that all engines share."""
