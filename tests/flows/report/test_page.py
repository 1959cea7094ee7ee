from stillroom.flows.report.mistakes import confusions
from stillroom.flows.report.page import best_so_far


def test_short_and_long_trials_have_their_own_best():
    rows = [(3, 0.1, 2.0), (3, 0.2, 2.5), (9, 0.5, 1.0), (3, 0.6, 1.8)]
    trials = [dict(zip(("epochs", "cost", "fitness"), row, strict=True)) for row in rows]
    assert best_so_far(trials) == {"3 epochs": [(0.1, 2), (0.2, 2), (0.6, 1.8)], "9 epochs": [(0.5, 1)]}


def test_confusions_pair_what_was_missed_with_what_was_said():
    truth, said = [["cat"], ["cat"], ["cat"], ["dog", "ball"]], [["dog"], ["dog"], ["cat"], ["ball", "fox"]]
    assert confusions(truth, said) == [("cat", "dog", 2, 3), ("dog", "fox", 1, 1)]
