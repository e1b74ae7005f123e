"""One module for each command, built from the stages in the folder above."""
