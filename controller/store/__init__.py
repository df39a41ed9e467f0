"""What outlives the process, in one SQLite file: closed epochs, and short texts by key."""
