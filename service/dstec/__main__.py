"""`python -m dstec` is the `dstec` command."""

from dstec.cli import main

main()
