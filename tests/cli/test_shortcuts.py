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
