"""Turning commands into writes, and taking them back."""
