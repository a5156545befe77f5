"""What the Greeks are, how time passes, and how far to trust a derivative."""
