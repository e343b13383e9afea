"""A cached step's inputs may be given by name."""

from dcee_pipeline.store.cache import Cache, Draft


def subtract(draft: Draft, first: int, second: int = 0, third: int = 0) -> int:
    return first - second - 2 * third


def test_named_inputs_reach_the_step_and_are_part_of_its_key(tmp_path):
    cache = Cache(tmp_path)
    assert cache.get(subtract, 10, second=1, third=2).record == 5
    assert cache.get(subtract, 10, third=2, second=1).reused
    assert cache.get(subtract, 10, second=2, third=1).record == 6
    assert cache.get(subtract, 10, second=1).record == 9
    assert cache.get(subtract, 10, third=1).record == 8
