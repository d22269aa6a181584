"""What each `task=` does, given checked settings and a folder."""
