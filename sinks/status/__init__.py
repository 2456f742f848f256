"""What the latest ranking says of the fabric, the same in every display."""
