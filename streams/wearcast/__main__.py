"""Runs the command line as `python -m wearcast`."""

from wearcast.cli import main

if __name__ == "__main__":
    main()
