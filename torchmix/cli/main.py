"""`python -m torchmix`."""

import io
import os
import re
import sys
from pathlib import Path

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchmix.cli import arguments, console, job
from torchmix.cli.sweep import SWEEP
from torchmix.errors import InputError, TorchmixError
from torchmix.settings import Settings

_PACKAGE = Path(__file__).parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_USAGE = """\
torchmix finds the initial velocity that best mixes a stratified channel flow.

  python -m torchmix objective=mixnorm ri=0.2            one run, in a new folder under outputs/
  python -m torchmix -m objective=mixnorm,energy ri=0,1  a sweep
  python -m torchmix resume=FOLDER                       carry on a run
  python -m torchmix config=FILE.yaml                    keys from a file; the command line wins

  hydra.run.dir=FOLDER, hydra.sweep.dir=FOLDER           move the output
  launcher=joblib|ray|slurm                              run a sweep in parallel
  preset=paper|global|index                              ready-made sweeps
  --hydra-help                                           Hydra's own flags

The keys and their defaults:
"""


def _help() -> str:
    text = (CONF / "config.yaml").read_text(encoding="utf-8")
    return f"{_USAGE}\n{text[text.index('# ---') : text.index(chr(10) + 'hydra:')]}"


def _launch() -> None:
    ConfigStore.instance().store("schema", Settings)
    OmegaConf.register_new_resolver("torchmix_label", arguments.label, replace=True)
    sys.argv[1:], name, from_file = arguments.prepare(sys.argv[1:])
    sweep = SWEEP  # a local, so that its value travels to workers in the closure

    def task(config: DictConfig) -> float:
        try:
            return job.execute(config, sweep, from_file)
        except TorchmixError as error:  # Hydra would put a line of its own before the message
            sys.exit(f"Error: {error}")

    try:
        hydra.main(str(CONF), name, version_base="1.3")(task)()
    except MissingConfigException as error:
        if found := re.search(r"hydra/launcher/(joblib|ray|submitit)", str(error)):
            fix = f"run pip install '.[{found[1]}]' in the torchmix checkout"
            raise InputError(f"launcher needs the {found[1]} extra: {fix}.") from None
        raise InputError(str(error).split("Config search path")[0].strip()) from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"{error}\n{error.__cause__ or ''}".strip()) from None
    finally:
        if not isinstance(sys.exc_info()[1], KeyboardInterrupt):
            failed = sweep.report()
    if failed:
        raise TorchmixError(f"{failed} of the sweep's runs failed: see their logs, and the report.")


def main() -> None:
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(_help())
        return
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path's accents must not stop a run
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then leaves errors to us
    try:
        with console.attached(), console.stopping_on_sigterm():
            _launch()
    except TorchmixError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt as stop:
        print(f"Stopped. {SWEEP.how_to_resume()}".strip(), file=sys.stderr)
        sys.exit(getattr(stop, "exit_code", 130))
