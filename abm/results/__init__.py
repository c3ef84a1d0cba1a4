"""What a command returns: its data, text and figures."""
