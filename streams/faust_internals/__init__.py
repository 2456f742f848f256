"""Where the stream reaches below Faust's public surface."""
