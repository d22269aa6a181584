"""The tasks that the command can run, chosen by `task=`.

Each task is one module here, which ends by defining `TASK`, a `Task` that describes it. The
command, the settings, a sweep's report and `load` know a task only through that descriptor.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from torchmix.problem import Problem
from torchmix.storage.sweep import SUMMARY, SweepRun
from torchmix.support import checks
from torchmix.support.keys import Keys

Summary = dict[str, Any]
Figures = Iterable[tuple[str, Callable[[], Any]]]  # (file name, function that draws it)

# Each task's module is named, not imported, so that `import torchmix` does not load them all.
TASKS = {
    "optimise": "torchmix.tasks.optimise",
    "simulate": "torchmix.tasks.simulate",
    "stability": "torchmix.tasks.stability",
    "continuation": "torchmix.tasks.continuation",
    "threshold": "torchmix.tasks.threshold",
    "feedback": "torchmix.tasks.feedback",
    "estimate": "torchmix.tasks.estimate",
    "gradcheck": "torchmix.tasks.gradcheck",
    "report": "torchmix.tasks.report",
}


@dataclass(frozen=True, kw_only=True)
class Task:
    """The descriptor of a `task=`: how to run it, which keys it takes and what it leaves behind.

    Only `run` must be given.

    Attributes:
        run: does the task's work, given a `run.Job`, and returns the summary.
        keys: the groups of keys that belong to this task. Other tasks warn that they are unused.
        needs: the keys that the task requires, each with an example value for the error message.
            Other tasks refuse them.
        unused: the common keys that the task ignores, and warns of if they are given.
        pose: builds the task's `Problem` from two dicts: all the settings, and the arguments of
            `Problem`. It may raise `InputError`, and is called once before any work, as a check.
        result: the name of the number in the summary by which a sweep ranks runs. Lower is better,
            except for a J that is maximised.
        describe: turns the summary into the sentences that are printed at the end of a run.
        compare: gives the figures of a sweep's report, from the sweep's runs of this task.
        opened_as: the subclass of `load.Run` that `load` returns; None for `Run` itself.
        record: the name of the JSON file that holds the summary.
        index: for a task whose folder holds several runs, the CSV file that names their subfolders
            in a column `run`.
        folder_key: for a task that works in an existing folder, the key that names that folder.
        resumes: whether the task leaves a run that can be resumed and must not be overwritten.
        evolves: whether the task ends by simulating a flow and writing its time series, through
            `outputs.finish`. A sweep's report then compares that flow with the others.
        caps_power: whether the task obeys `max_power`.
        divisible: whether torchrun may split the task between processes.
    """

    run: Callable[[Any], Summary]
    keys: tuple[type[Keys], ...] = ()
    needs: Mapping[str, str] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    pose: Callable[[dict[str, Any], dict[str, Any]], Problem] = lambda _, k: Problem.quiet(**k)
    result: str = "J"
    describe: Callable[[Summary], Iterable[str]] = lambda _: ()
    compare: Callable[[list[SweepRun]], Figures] = lambda _: ()
    opened_as: Any = None
    record: str = SUMMARY
    index: str | None = None
    folder_key: str | None = None
    resumes: bool = True
    evolves: bool = False
    caps_power: bool = False
    divisible: bool = False

    @property
    def own_keys(self) -> list[str]:
        """The names of the keys that belong to this task, and are not common to all tasks."""
        return [name for group in self.keys for name in group.keys()]


def named(name: Any) -> Task:
    """Return the descriptor of `task=name`, in any of the spellings that the command accepts."""
    return import_module(TASKS[checks.choice("task", name, TASKS)]).TASK


def every() -> dict[str, Task]:
    """Return the descriptors of all tasks, by name. This imports every task's module."""
    return {name: import_module(module).TASK for name, module in TASKS.items()}
