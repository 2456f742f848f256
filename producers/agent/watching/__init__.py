"""Which flows the agent watches, and what it counts of each."""
