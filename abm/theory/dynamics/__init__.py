"""The mean field under fixed parameters, as the rest of theory reads it."""
