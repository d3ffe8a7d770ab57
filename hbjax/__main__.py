"""`python -m hbjax` is the command `hbjax`."""

from hbjax.cli import main

if __name__ == "__main__":
    main()
