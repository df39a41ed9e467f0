"""Speed and memory, measured on synthetic sites."""
