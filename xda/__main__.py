"""`python -m xda` is the `xda` command."""

from xda.cli import main

if __name__ == "__main__":
    main()
