"""What a link is written with, and its simulator."""
