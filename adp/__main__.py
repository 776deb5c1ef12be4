"""`python -m adp`."""

from adp.cli import main

main()
