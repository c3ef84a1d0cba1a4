"""The probability of a rare event, by multilevel splitting."""
