"""Where the agent learns of retransmissions and of slow flows."""
