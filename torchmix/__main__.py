from torchmix.support import collector

with collector.paused():
    from torchmix.cli.main import main

if __name__ == "__main__":
    main()
