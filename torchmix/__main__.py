from torchmix.support import collector

with collector.paused():
    from torchmix.cli import shortcuts
    from torchmix.cli.main import main

if __name__ == "__main__":
    main()
    shortcuts.leave()
