"""How an override reaches the daemon: its wording, and the token that allows it."""
