"""The commands that take a params file."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from stillroom.core.errors import StillroomError

Params = Annotated[
    Path | None,
    Parameter(name=["--params", "-p"], help="The params file. Default: params.yaml if there is one."),
]
Overrides = Annotated[
    list[str] | None,
    Parameter(
        name=["--set", "-s"],
        negative=(),
        json_list=False,
        help="key.path=value, to override one setting. Repeat it for more.",
    ),
]
Out = Annotated[Path, Parameter(help="Where the outputs go.")]

_ARTIFACTS = Path("artifacts")


def run(*, params: Params = None, overrides: Overrides = None, out: Out = _ARTIFACTS) -> None:
    """Run the whole pipeline: data, teacher, baseline, search, distill, evaluate."""
    from stillroom.flows.orchestration.lock import launch

    with launch(params, overrides or [], out) as (project, server):
        from stillroom.flows.pipeline import run_pipeline

        run_pipeline(project, server)


def stage(name: str, /, *, params: Params = None, overrides: Overrides = None, out: Out = _ARTIFACTS) -> None:
    """Run one stage, as dvc.yaml does.

    Parameters
    ----------
    name
        data, teacher, baseline, search, distill or evaluate.
    """
    from stillroom.flows.pipeline import run_stage
    from stillroom.flows.project import Project

    run_stage(Project.open(params, overrides or [], out), name)


def check(*, params: Params = None, overrides: Overrides = None) -> None:
    """Check the settings, data and models, estimate time and memory, and bring dvc.yaml up to date."""
    from stillroom.flows.caching.dvc_file import sync_dependencies
    from stillroom.flows.checks import estimate
    from stillroom.flows.orchestration.lock import locked
    from stillroom.flows.project import Project

    project = Project.open(params, overrides or [])
    with locked(project.state):
        for line in estimate.check(project):
            print(line, flush=True)
        if params is None and not overrides:
            sync_dependencies(project, Path("dvc.yaml"))
    print("Ready to run.")


def compare(
    *recipes: str, seeds: int = 3, params: Params = None, overrides: Overrides = None, out: Out = _ARTIFACTS
) -> None:
    """Train several recipes with the same teacher, schedule and seeds, beside the baseline.

    Parameters
    ----------
    recipes
        Names or YAML files.
    seeds
        How many times to train each.
    """
    from stillroom.flows.orchestration.lock import launch

    if not recipes or seeds < 1:
        raise StillroomError("Name at least one recipe and one seed, as in: stillroom compare hinton dkd --seeds 3")
    with launch(params, overrides or [], out) as (project, server):
        from stillroom.flows.pipeline import run_comparison

        _print_comparison(run_comparison(project, server, recipes, seeds))
    print(f"Table and plot: {project.out / 'compare'}")


def schedule(
    *,
    cron: str,
    name: str = "stillroom",
    params: Params = None,
    overrides: Overrides = None,
    out: Out = _ARTIFACTS,
) -> None:
    """Serve the pipeline as a Prefect deployment on the server at PREFECT_API_URL, until stopped.

    Parameters
    ----------
    cron
        When to run, such as "0 3 * * *".
    name
        The deployment's name.
    """
    from stillroom.flows.orchestration.schedule import serve

    serve(cron, name, params, overrides or [], out)


def _print_comparison(comparison: dict[str, Any]) -> None:
    columns = {
        "seeds": ("seeds", "{}"),
        "top1": ("test top-1", "{:.2f}"),
        "spread": ("spread", "{:.2f}"),
        "gain": ("gain", "{:+.2f}"),
        "ari": (f"ARI over {comparison['reference']}", "{:+.1f}%"),
        "val_top1": ("validation", "{:.2f}"),
        "seconds": ("seconds", "{:.0f}"),
    }

    def cell(value: Any, pattern: str) -> str:
        return "-" if value is None else value if isinstance(value, str) else pattern.format(value)

    table = [["recipe", *(title for title, _ in columns.values())]]
    table += [
        [row["recipe"], *(cell(row[key], pattern) for key, (_, pattern) in columns.items())]
        for row in comparison["rows"]
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells in table:
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
