"""`python -m ticodm`."""

from ticodm.cli import main

main(prog_name="ticodm")
