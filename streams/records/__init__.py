"""What the stages write to each other and to their tables. It is stored, so it has a version."""
