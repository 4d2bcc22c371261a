from types import SimpleNamespace

from keras_ttrnn import progress
from keras_ttrnn.progress import Timing, race


def test_rivals_take_turns_and_the_first_call_counts_as_compilation(monkeypatch):
    calls, costs = [], {"a": [10, 1, 9, 2], "b": [4, 5, 5, 5]}
    clock = SimpleNamespace(perf_counter=lambda: sum(cost for _, cost in calls))
    monkeypatch.setattr(progress, "time", clock)
    rivals = {name: lambda name=name: calls.append((name, costs[name].pop(0))) for name in costs}
    assert race(rivals, seconds=1) == {"a": Timing(2000, 8), "b": Timing(5000, 0)}
    assert "".join(name for name, _ in calls) == "abababab"
