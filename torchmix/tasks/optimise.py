"""`task=optimise`: search for the optimal control, then simulate it and write the results."""

from torchmix.dal.loop import Loop
from torchmix.dal.options import Options
from torchmix.dal.result import conclude
from torchmix.dal.threshold import Threshold
from torchmix.plots.board import Board
from torchmix.problem import Problem
from torchmix.tasks import Summary, Task, outputs, shards
from torchmix.tasks.run import Job, Start

_PICTURE_EVERY = 20  # iterations between pictures in TensorBoard
# How each stage of the search is named in the progress messages.
_STAGES = {
    "init": "checking init",
    "coarse": "first descent",
    "scan": "scanning wavenumbers",
    "free": "searching the whole channel",
    "cap": "meeting the cap on power",
    "refine": "refining",
    "polish": "final descent",
    "certify": "certifying",
}


def run(job: Job) -> Summary:
    """Optimise the job's problem, starting from `init` or from noise, and return the summary."""
    return run_from(job, *job.read_init(job.pose(gradient=True)))


def run_from(job: Job, problem: Problem, start: Start) -> Summary:
    """Optimise from the first guess `start`, or from the job's checkpoint if it has one.

    It then simulates the optimum, writes the run's files and returns the summary.
    """
    job.begin(problem, start)
    loop = Loop(problem, Options.among(vars(job.settings)), start.control, start.near)
    if job.saved:
        loop.load_state_dict(shards.loop(job.saved, loop.ladder))
    board = outputs.announce(job, problem, loop)
    search(job, loop, board)
    result = conclude(loop)
    return outputs.finish(job, board, result.problem, result.control, result)


def search(job: Job, loop: Loop | Threshold, board: Board) -> None:
    """Run a search to its end, saving checkpoints and updating the progress bar and TensorBoard."""
    for number, values in enumerate(loop.history):
        board.iteration(number, values)
    shown = ""
    with job.bar(initial=len(loop.history), desc="optimising") as bar:
        for iteration in loop.run():
            number, values, problem = iteration.number, iteration.values, iteration.problem
            ending = iteration.stage == "polish" and values["residual"] <= job.settings.tol
            if isinstance(loop, Threshold) or not ending:  # the last iteration is saved below
                job.save_if_due(loop)
            board.iteration(number, values)
            if number % _PICTURE_EVERY == 0:
                board.iterate(
                    number, problem.space.picture(iteration.control), iteration.snapshots()
                )
            job.adapt_threads(problem)
            level = f"{_STAGES[iteration.stage]}, on {problem.grid} modes"
            if isinstance(loop, Threshold):
                level = f"{loop.key} = {values['size']:.5g}, {level}"
            if problem.wavenumber > 1:
                level += f", {problem.wavenumber} repeats along x"
            if problem.cell[1] > 1:
                level += f", {problem.cell[1]} along z"
            state = f"J = {values['J']:.6e}, r = {values['residual']:.1e} ({level})"
            job.advance(bar, "Iteration", number, state, news=level != shown)
            shown = level
    job.save(loop)


TASK = Task(run=run, describe=outputs.describe, evolves=True, caps_power=True, divisible=True)
