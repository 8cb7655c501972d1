"""What a model is: base classes, capabilities, parameters, series and simulation."""
