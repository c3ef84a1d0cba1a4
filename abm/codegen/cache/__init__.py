"""Keep compiled code on disk, and know when it is stale."""
