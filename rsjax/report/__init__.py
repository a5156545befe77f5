"""Reports: single HTML pages, drawn with the public plots."""
