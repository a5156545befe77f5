"""The next day: how quotes move, hedges, rolling a book, explaining its profit, and back-tests."""
