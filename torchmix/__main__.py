import gc

from torchmix.cli.main import main

if __name__ == "__main__":
    gc.freeze()  # or the collector walks through all of Torch's modules, again and again
    main()
