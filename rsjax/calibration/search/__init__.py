"""The first stage of a calibration: the problem, its starts, and their descents."""
