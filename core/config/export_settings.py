"""The `export` section of the params file."""

from stillroom.core.contracts.options import Options


class ExportSettings(Options):
    targets: tuple[str, ...] = ()
    """Exporters to run besides those of the `model.*` files. Each writes a folder of its name in the export."""
