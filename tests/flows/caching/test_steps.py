"""Steps outside a flow, as `dvc repro` runs them, and `stillroom clean`."""

import errno
from dataclasses import asdict

import pytest

from stillroom._cli import main
from stillroom.core.config.settings import Settings
from stillroom.core.files import write_json, write_text
from stillroom.flows.caching import steps
from stillroom.flows.caching.cleaning import note_in_use
from stillroom.flows.orchestration.lock import locked
from stillroom.flows.project import Project
from stillroom.flows.tracking.run_record import Run


@pytest.fixture
def step(here, monkeypatch):
    """Makes a step that meets the given errors before it writes 1,000 bytes. Its tries are counted."""
    monkeypatch.setattr(steps, "_RETRY_SECONDS", 0)
    project = Project(Settings(), here, here / "artifacts", here / ".stillroom")

    def make(name, *errors):
        def work(project, files, scratch):
            made.tries += 1
            write_text(scratch / "checkpoint", "c" * 300)
            if made.tries <= len(errors):
                raise OSError(errors[made.tries - 1], "trouble")
            write_text(files / "result", "r" * 1000)

        made = steps.Step(project, name, name, work)
        made.tries = 0
        return made

    return make


def test_an_error_that_may_pass_is_retried_twice(step):
    (lucky := step("lucky", errno.ESTALE, errno.ECONNRESET)).run()
    assert (lucky.tries, lucky.is_intact()) == (3, True)
    for doomed, tries in ((step("unlucky", *[errno.EIO] * 3), 3), (step("full", errno.ENOSPC), 1)):
        with pytest.raises(OSError, match="trouble"):
            doomed.run()
        assert (doomed.tries, doomed.is_intact()) == (tries, False)


def test_a_hit_needs_both_prefects_record_and_the_files(step, here):
    (made := step("once")).run()
    made.run()
    assert made.tries == 1
    for tries, spoilt in enumerate((made.files / "result", here / ".stillroom/cache/records" / made.key), 2):
        spoilt.write_bytes(spoilt.read_bytes()[:20])
        made.run()
        assert (made.tries, made.is_intact()) == (tries, True)


def test_clean_frees_what_is_not_in_use_and_says_so(step, here, capsys):
    state, (current, unsent, old) = here / ".stillroom", map(step, ("current", "unsent", "old"))
    for each in (old, unsent, current):
        each.run()
        each.publish("student")
        note_in_use(state, here / "artifacts", "distill", [each.key])
    note_in_use(state, here / "deleted-outputs", "distill", [old.key])
    with pytest.raises(OSError, match="trouble"):
        step("stopped", errno.ENOSPC).run()
    write_json(state / "outbox/run.json", asdict(Run("run", artifacts=[str(unsent.files / "result")])))
    write_text(state / "teacher-outputs" / ("0" * 32) / "0.logits.npy", "t" * 5000)
    kept = [state / name for name in ("mlflow.db", "mlartifacts/report.html", "cache/mine/notes.txt")]
    for path in kept:
        write_text(path, "kept")

    with locked(state), pytest.raises(SystemExit, match="2"):
        main(["clean"])
    assert old.is_intact()
    unused = 1000 + (state / "cache/records" / old.key).stat().st_size
    main(["clean"])
    expected = f"300 bytes of checkpoints, {unused / 1000:.1f} kB of unused steps, 5.0 kB of teacher outputs"
    assert expected in capsys.readouterr().out
    assert [each.is_intact() for each in (current, unsent, old)] == [True, True, False]
    assert all(path.exists() for path in (*kept, here / "artifacts/student/result"))
    assert [*state.glob("cache/*/scratch"), *state.glob("teacher-outputs/*")] == []
