"""The built-in links, one communication system a file. Model `a-b` is the link in `a_b.py`."""
