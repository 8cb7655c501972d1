"""The state at each step, given later observations too."""
