"""From the addresses in traces to the links that flows crossed."""
