"""The two things that Prefect has no public API for. `test_prefect_internals.py` fails if either changes."""

from typing import Any


def server_app() -> Any:
    """Prefect's API as an ASGI application, without the scheduler and the pages."""
    from prefect.server.api.server import create_app

    return create_app(ephemeral=True)


def send_pending_events() -> None:
    """Task states travel as events, which Prefect would send at exit, when our server has gone."""
    from prefect.events.worker import EventsWorker

    EventsWorker.drain_all(timeout=10)
