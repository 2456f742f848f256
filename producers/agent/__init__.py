"""The host agent: it watches retransmissions, traces those flows and reports both."""
