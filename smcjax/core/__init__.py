"""What a model is, and the numerical parts that every filter shares."""
