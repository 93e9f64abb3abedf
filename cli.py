"""`python cli.py …` is `testbed …`."""

from testbed.cli import main

if __name__ == "__main__":
    main()
