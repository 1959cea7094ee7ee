from stillroom.flows.stages.compare import summarize


def test_the_columns_follow_the_tasks_metric():
    scores = [("alone", 49), ("alone", 51), ("hinton", 54), ("other", 56)]
    runs = [{"recipe": name, "map": score, "val_map": 60, "seconds": 1, "parameters": 9} for name, score in scores]
    rows = [(row["map"], row["val_map"], row["gain"], row["ari"]) for row in summarize(runs, "map")["rows"]]
    assert rows == [(50, 60, None, None), (54, 60, 4, 0), (56, 60, 6, 50)]


def test_recipes_are_ranked_on_validation():
    scores = {"alone": (50, 50), "lucky": (70, 52), "sound": (60, 58)}
    runs = [
        {"recipe": x, "top1": test, "val_top1": held, "seconds": 1, "parameters": 1}
        for x, (test, held) in scores.items()
    ]
    rows = summarize(runs, "top1")["rows"]
    assert [(row["rank"], row["val_gain"], row["gain"]) for row in rows] == [(3, None, None), (2, 2, 20), (1, 8, 10)]
