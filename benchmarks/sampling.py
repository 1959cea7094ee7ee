"""The desk benchmark's `gendd` student at each number of sampling steps: python benchmarks/sampling.py PARAMS

Run it in the folder where desk.py trained that row, or it trains it again. The figures go to records/sampling.json.
"""

import copy
import sys
from collections.abc import Sequence
from pathlib import Path

from desk import final_step, in_flow
from torch import nn

from stillroom.core.deploy.measure import eager_latency
from stillroom.core.files import write_json
from stillroom.core.networks.saved import load_network
from stillroom.flows.stages.evaluate import score_on_test
from stillroom.flows.tracking.pipeline_run import PipelineRun

RECORDS = Path(__file__).with_name("records") / "sampling.json"
STEP_COUNTS = (1, 2, 4, 16, 64)


def study(pipeline: PipelineRun, params: Path, overrides: Sequence[str]) -> None:
    step = final_step(pipeline, params, overrides, "gendd", 0)
    (record,) = pipeline.run_all([(step, {})])
    student = load_network(step.files, step.project.registry, "student")
    networks = {str(count): copy.deepcopy(student).eval() for count in STEP_COUNTS}
    for count, network in networks.items():
        network.classifier.use_steps(int(count))
    scored = score_on_test(step.project, networks)
    student.module.set_submodule(student.taps.classifier, nn.Identity())
    times = {name: eager_latency(network) for name, network in (networks | {"no head": student}).items()}
    found = {
        count: {
            "val_top1": round(record["metrics"][f"gendd/val_top1_at_{count}_steps"], 2),
            "top1": round(scored[count].figures["top1"], 2),
            "latency_ms": round(times[count], 2),
            "sampling_ms": round(times[count] - times["no head"], 2),
        }
        for count in networks
    }
    write_json(RECORDS, {"exported_steps": int(record["metrics"]["gendd/steps"]), "by_steps": found})


if __name__ == "__main__":
    in_flow(Path(sys.argv[1]), sys.argv[2:], lambda pipeline: study(pipeline, Path(sys.argv[1]), sys.argv[2:]))
