"""Charts, and the self-contained HTML page that reports are made of. Needs the `reports` extra."""
