"""Real recordings: file readers and the front end."""
