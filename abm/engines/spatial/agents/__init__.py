"""The method "agents" in space: the exact method picks a site, and then individuals there."""
