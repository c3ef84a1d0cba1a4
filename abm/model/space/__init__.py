"""A process in space: its template over sites and links, and a few sites written out from that."""
