"""What a `Problem` does when it is called."""
