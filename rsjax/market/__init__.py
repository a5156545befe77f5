"""From the files that users have to a clean option chain or a price history."""
