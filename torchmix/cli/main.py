"""`python -m torchmix`: starting Hydra, and ending with one message however the command stops."""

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

_LAUNCHERS = ("joblib", "optuna", "ray", "submitit")  # and sweepers: each is also an extra
_LAST_SECONDS = 5
_USAGE = """\
torchmix finds the initial velocity, or the forcing, that best mixes a stratified channel flow.

  python -m torchmix preset=quick                        a first run, in seconds
  python -m torchmix objective=mixnorm ri=0.2            one run, in a new folder under outputs/
  python -m torchmix -m objective=mixnorm,energy ri=0,1  a sweep
  python -m torchmix resume=FOLDER                       carry on a run
  python -m torchmix config=FILE.yaml                    keys from a file; the command line wins

  hydra.run.dir=FOLDER, hydra.sweep.dir=FOLDER           move the output
  launcher=joblib|ray|slurm                              run a sweep (-m) in parallel
  preset=NAME                                            ready-made keys: {presets}
  --hydra-help                                           Hydra's own flags

The keys and their defaults:
"""


def _help() -> str:
    text = conf.primary()
    usage = _USAGE.format(presets=", ".join(conf.names(CONF / "preset")))
    return f"{usage}\n{text[text.index('# ---') : text.index(chr(10) + 'hydra:')]}"


def _launch() -> None:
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
        if found := re.search(rf"hydra/(launcher|sweeper)/({'|'.join(_LAUNCHERS)})", str(error)):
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
        theirs = library in _LAUNCHERS or isinstance(error, OSError)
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
    exit_code = 143


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C."""

    def stop(*_: Any) -> None:
        raise _Terminated

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main() -> None:
    try:
        _command()
    except TorchmixError as error:  # before there is a team
        sys.exit(f"Error: {error}")


def _command() -> None:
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
    # HDF5 fails where there is no flock, and a run's files are whole before they get their names.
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
    """Of a team, the first process to stop says why."""
    if team.size() == 1 and code == 1:
        sys.exit(message)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # torchrun sends it as soon as one has gone
    if team.first_to_stop():
        print(message, file=sys.stderr, flush=True)
    if team.size() > 1 and sys.platform != "win32":
        signal.alarm(_LAST_SECONDS)  # which ends this process if a collective holds up its exit
    sys.exit(code)
