from types import SimpleNamespace

from tests.conftest import SHARDS, TESTS, shards


def test_every_test_is_in_one_shard_beside_its_neighbours_and_the_shards_are_even():
    counts = [365, 1, 2, 64, 7, 20, 3, 47, 15]
    items = [
        SimpleNamespace(path=TESTS / f"test_{file}.py", place=(file, place))
        for file, count in enumerate(counts)
        for place in range(count)
    ]
    dealt = [[item.place for item in shard] for shard in shards(items)]
    assert len(dealt) == SHARDS
    assert sorted(place for shard in dealt for place in shard) == [item.place for item in items]
    assert max(map(len, dealt)) < 1.3 * min(map(len, dealt))
    for shard in dealt:
        longest = [place for file, place in shard if file == 0]
        assert longest == list(range(longest[0], longest[-1] + 1))
