import pytest

from torchmix.cli import shortcuts


def test_our_own_keys_are_plain():
    assert shortcuts.is_plain(["ri=0.2", "objective=energy", "hydra.run.dir=out"])


@pytest.mark.parametrize(
    "word",
    [
        *("-m", "preset=paper", "hydra.mode=MULTIRUN", "config=mine.yaml", "resume=out"),
        *("objective._target_=mine.cost", "objective={_target_:mine.cost}"),
    ],
)
def test_what_can_start_a_sweep_or_run_a_users_code_is_not(word):
    assert not shortcuts.is_plain(["ri=0.2", word])


def test_a_sweep_checks_one_job_of_each_kind():
    jobs = [
        [f"ri={ri}", f"+case=[a,{ri}]", f"preset={name}"] for name in "ab" for ri in (0.1, -1e-5)
    ]
    assert shortcuts.unlike(jobs) == jobs[1::2]
    assert len(shortcuts.unlike([["objective=energy"], ["objective={_target_:f}"], ["x=1"]])) == 3
