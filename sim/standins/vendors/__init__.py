"""One module for each maker, quirks included."""
