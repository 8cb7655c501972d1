"""Arrays, linear algebra, random numbers, scans and threads. Nothing here knows of a model."""
