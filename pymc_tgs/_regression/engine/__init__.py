"""The compiled odds of every indicator of a normal regression, and the scans that flip them."""
