"""`python -m xda` is the `xda` command."""

from _xda_command import main

if __name__ == "__main__":
    main()
