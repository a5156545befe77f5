"""One set of parameters for many dates, which differ only in their state."""
