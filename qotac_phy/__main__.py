"""`python -m qotac_phy` is the `qotac` command."""

from .cli import main

if __name__ == "__main__":
    main()
