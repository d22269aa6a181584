"""The entry point of `python -m torchmix`."""

from torchmix.cli.main import main

if __name__ == "__main__":
    main()
