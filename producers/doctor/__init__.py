"""The checks of `dropvote doctor`. None of them sends a probe or changes a setting."""
