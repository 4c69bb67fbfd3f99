"""python -m analysis is the kovacs command."""

from analysis.cli import main

if __name__ == "__main__":
    main()
