"""What each `task=` does. A task is one file here, which ends with its descriptor, `TASK`.

The command, the settings, a sweep's report and `load` know a task only through that descriptor.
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
Figures = Iterable[tuple[str, Callable[[], Any]]]  # each figure's name, and what makes it

# Each task's module, by name: `import torchmix` loads none of them, nor the figures that they draw.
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
    """The descriptor of a task. Only `run` must be given.

    Attributes:
        run: does the work of a `run.Job`, and returns the summary.
        keys: the groups of keys that are its own. Other tasks warn that they are unused.
        needs: the keys that it cannot do without, each with an example of a value. Other tasks
            refuse them.
        unused: the common keys that mean nothing to it.
        pose: makes its problem from (the values of the settings, the arguments of `Problem`). It
            may refuse them, and is tried before any work.
        result: the number in its summary by which a sweep ranks runs. Lower is better, except for
            a J that is maximised.
        describe: its summary in sentences, for the end of a run.
        compare: the figures of a sweep's report, from its runs of this task.
        opened_as: the subclass of `load.Run` that `load` returns, if `Run` does not suit.
        record: the JSON file that holds its summary.
        index: if its folder holds several runs, the CSV file that names them in a column `run`.
        folder_key: if it works in a folder that exists, the key that names that folder.
        resumes: whether it leaves a run that can be resumed and must not be overwritten.
        evolves: whether it ends with `outputs.finish`. A report then compares its flow with others.
        caps_power: whether it heeds `max_power`.
        divisible: whether torchrun may split it between processes.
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
        return [name for group in self.keys for name in group.keys()]


def named(name: Any) -> Task:
    """The descriptor of `task=name`, in any of the spellings that the command accepts."""
    return import_module(TASKS[checks.choice("task", name, TASKS)]).TASK


def every() -> dict[str, Task]:
    return {name: import_module(module).TASK for name, module in TASKS.items()}
