"""`dropvote watch`: one host's agent and the analysis, in one process."""
