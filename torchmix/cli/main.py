"""`python -m torchmix`: start Hydra, and turn every expected failure into one plain message."""

import io
import os
import re
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import make_dataclass
from typing import Any, NoReturn

from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmix.cli import arguments, conf, job
from torchmix.cli.conf import CONF
from torchmix.cli.sweep import SWEEP
from torchmix.processes import team
from torchmix.support.errors import InputError, TorchmixError
from torchmix.tasks.settings import defaults

# Hydra's launcher and sweeper plugins. Each name is also that of the pip extra that installs it.
_PLUGINS = ("joblib", "optuna", "ray", "submitit")
_EXIT_SECONDS = 5  # how long a process under torchrun may take to exit
_USAGE = """\
torchmix finds the initial velocity, or the forcing, that best mixes a stratified channel flow.

  python -m torchmix preset=quick                        a first run, in seconds
  python -m torchmix objective=mixnorm ri=0.2            one run, in a new folder under outputs/
  python -m torchmix -m objective=mixnorm,energy ri=0,1  a sweep: a run for each combination
  python -m torchmix resume=FOLDER                       carry on a run that was stopped
  python -m torchmix config=FILE.yaml                    keys from a file; the command line wins

  hydra.run.dir=FOLDER, hydra.sweep.dir=FOLDER           where a run, or a sweep, is written
  launcher=joblib|ray|slurm                              run a sweep (-m) in parallel
  preset=NAME                                            a ready-made set of keys, listed below
  --hydra-help                                           the flags of Hydra, which reads the keys

Presets: {presets}

The keys and their defaults follow. Give each as key=value. J is the objective, T is the horizon,
and the residual r is 0 at an optimum. A _target_ is your own function or class, named as in
objective._target_=my_module.MyObjective
"""


def _help() -> str:
    """Return the text of `--help`: the usage, then the keys as conf/config.yaml lists them."""
    text = conf.primary()
    usage = _USAGE.format(presets=", ".join(conf.names(CONF / "preset")))
    return f"{usage}\n{text[text.index('# ---') : text.index(chr(10) + 'hydra:')]}"


def _launch() -> None:
    """Run the command's jobs through Hydra, and write the report if they are a sweep.

    Errors from Hydra, its launchers and Optuna's database become a `TorchmixError` with advice.
    """
    # Untyped, so that our checks word the errors, and a _target_ can take the place of a name.
    schema = make_dataclass("Schema", [(k, Any, v) for k, v in defaults().items()])
    ConfigStore.instance().store("schema", schema)
    OmegaConf.register_new_resolver("torchmix_label", arguments.label, replace=True)
    sys.argv[1:], name, from_file = arguments.prepare(sys.argv[1:])
    sweep = SWEEP  # a local, so that its value travels to workers in the closure

    def task(config: DictConfig) -> float:
        try:
            return job.execute(config, sweep, from_file)
        except TorchmixError as error:  # Hydra would put a line of its own before the message
            sys.exit(f"Error: {error}")
        except Exception as error:
            if team.size() == 1:
                raise
            what = traceback.format_exc().strip()
            if team.lost(error):
                what = f"Another process has stopped. Torch says: {error}"
            sys.exit(f"Error: {what}\nTo carry on, give resume= the run's folder.")

    try:
        conf.run(task, name)
    except MissingConfigException as error:
        if found := re.search(rf"hydra/(launcher|sweeper)/({'|'.join(_PLUGINS)})", str(error)):
            fix = f"run pip install '.[{found[2]}]' in the torchmix checkout"
            raise InputError(f"{found[1]} needs the {found[2]} extra: {fix}.") from None
        raise InputError(str(error).split("Config search path")[0].strip()) from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"{error}\n{error.__cause__ or ''}".strip()) from None
    except Exception as error:
        # A sweep's jobs keep their own errors, so these are the launcher's or the disk's.
        library = type(error).__module__.split(".")[0]
        if library == "sqlalchemy":
            reason = str(error).splitlines()[0]
            raise InputError(
                f"hydra.sweeper.storage cannot be used ({reason}): give a database that you can "
                "write to, as in sqlite:///study.db"
            ) from None
        theirs = library in _PLUGINS or isinstance(error, OSError)
        if sweep.folder is None or not theirs:
            raise
        raise TorchmixError(
            f"The sweep stopped: {str(error).strip()}\n{sweep.how_to_resume()}"
        ) from None
    finally:
        failed = sweep.close(reporting=not isinstance(sys.exc_info()[1], KeyboardInterrupt))
    if failed:
        raise TorchmixError(f"{failed} of the sweep's runs failed: see their logs, and the report.")


class _Terminated(KeyboardInterrupt):
    """The exception raised on SIGTERM, which stops a run just as Ctrl-C does."""

    exit_code = 143


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Make SIGTERM raise a `KeyboardInterrupt`, as Ctrl-C does, for the length of this context."""

    def stop(*_: Any) -> None:
        raise _Terminated

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main() -> None:
    """Run the `torchmix` command with the arguments in `sys.argv`.

    An expected failure prints one message and exits with code 1. Ctrl-C exits with 130, and SIGTERM
    with 143.
    """
    try:
        _command()
    except TorchmixError as error:  # raised before torchrun's processes have joined
        sys.exit(f"Error: {error}")


def _command() -> None:
    """Print the help, or else set up the process, join any others of torchrun and run the jobs."""
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(_help())
        return
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path's accents must not stop a run
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"-sc", "--shell-completion", "--hydra-help"} & set(sys.argv[1:]):
        sys.argv[0] = "torchmix"  # Hydra can complete a command, but not `python -m`
    if os.getcwd() not in sys.path:  # as under `python -m`, for a _target_ in this folder
        sys.path.append(os.getcwd())
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves errors to us
    # HDF5's locking fails without flock. It is not needed: files are renamed into place when whole.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    with team.joined(), _stopping_on_sigterm():
        try:
            with job.messages_shown():
                _launch()
        except TorchmixError as error:
            _stop(f"Error: {error}", 1)
        except KeyboardInterrupt as stop:
            _stop(f"Stopped. {SWEEP.how_to_resume()}".strip(), getattr(stop, "exit_code", 130))
        except SystemExit as stop:
            if not isinstance(stop.code, str):
                raise
            _stop(stop.code, 1)


def _stop(message: str, code: int) -> NoReturn:
    """Print `message` and exit with `code`. Under torchrun, only the first to stop prints."""
    if team.size() == 1 and code == 1:
        sys.exit(message)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # torchrun sends it once any process exits
    if team.first_to_stop():
        print(message, file=sys.stderr, flush=True)
    if team.size() > 1 and sys.platform != "win32":
        signal.alarm(_EXIT_SECONDS)  # kills this process if it hangs, waiting for the others
    sys.exit(code)
