"""Result folders: writing, locking and reading them."""
