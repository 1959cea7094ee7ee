from stillroom.flows.stages.compare import summarize


def test_the_columns_follow_the_tasks_metric():
    scores = [("alone", 49), ("alone", 51), ("hinton", 54), ("other", 56)]
    runs = [{"recipe": name, "map": score, "val_map": 60, "seconds": 1, "parameters": 9} for name, score in scores]
    rows = [(row["map"], row["val_map"], row["gain"], row["ari"]) for row in summarize(runs, "map")["rows"]]
    assert rows == [(50, 60, None, None), (54, 60, 4, 0), (56, 60, 6, 50)]
