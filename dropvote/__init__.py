"""dropvote finds the link that drops packets, from the end hosts alone."""
