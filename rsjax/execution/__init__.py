"""How the mathematics is run: padding, batching, compiling, threads and devices.

No other package asks what the hardware is.
"""
