"""What the agent says of an epoch: its retransmitting flows, its samples and their paths."""
