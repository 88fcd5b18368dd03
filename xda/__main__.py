"""`python -m xda` is the command line."""

from xda.cli import start

if __name__ == "__main__":
    start()
