"""The built-in laws, a family a file, and the adapter for anyone else's."""
