"""The panels and tables that several commands' views use."""
