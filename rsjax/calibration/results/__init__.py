"""What a calibration gives: the fit, its response to the quotes, and its files."""
