"""Was it the network? What an operator may ask, and the answer."""
