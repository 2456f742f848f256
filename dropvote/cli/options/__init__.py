"""Options that several commands share, so that they are spelled and checked one way."""
