"""The scan that runs any method, and the beliefs, resampling and results that methods share."""
