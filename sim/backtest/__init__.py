"""Running a policy over measured history."""
