"""Writes the long-tailed data of desk_rows.yaml to long-tail.npz: python benchmarks/long_tail.py PARAMS"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from stillroom.core.config.params_file import load_settings
from stillroom.core.data.ingest import Sources, build_store
from stillroom.core.data.store import open_data, open_test

MOST, FEWEST = 200, 2
"""Training images of the first and the last class. Between them the count falls geometrically."""


def main(params: str) -> None:
    settings, registry = load_settings(Path(params), [f"data.per_class={MOST}"])
    with tempfile.TemporaryDirectory() as folder:
        build_store(Sources.open(settings.data, registry), settings.data, store := Path(folder, "data"))
        data, test = open_data(store), open_test(store)
        counts = np.geomspace(MOST, FEWEST, len(data.classes)).round().astype(int)
        kept = np.concatenate([np.flatnonzero(data.train.labels == c)[:count] for c, count in enumerate(counts)])
        arrays = {"x_train": data.train.images[kept], "y_train": data.train.labels[kept]}
        for name, split in (("val", data.validation), ("test", test)):
            arrays |= {f"x_{name}": split.images[np.arange(len(split))], f"y_{name}": split.labels}
        np.savez("long-tail.npz", **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
