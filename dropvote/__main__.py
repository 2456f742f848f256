"""`python -m dropvote`, which is how the demo and the lab start the stages."""

from dropvote.cli import main

main()
