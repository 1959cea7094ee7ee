"""If one of these fails, Prefect has changed what `prefect_internals.py` leans on."""

import inspect

import pytest

from stillroom.flows.orchestration.prefect_internals import send_pending_events


@pytest.mark.slow  # It loads the whole of the server.
def test_the_server_can_be_made_without_its_services():
    from prefect.server.api.server import create_app

    assert "ephemeral" in inspect.signature(create_app).parameters


def test_events_can_be_sent_on_demand():
    from prefect.events.clients import AssertingEventsClient
    from prefect.events.schemas.events import Event
    from prefect.events.worker import EventsWorker
    from prefect.settings import PREFECT_API_URL, temporary_settings
    from workshop import free_port

    event = Event(event="sent", resource={"prefect.resource.id": "test"})
    with temporary_settings({PREFECT_API_URL: f"http://127.0.0.1:{free_port()}/api"}):
        EventsWorker.instance(AssertingEventsClient).send(event)
        send_pending_events()
    assert [each.id for each in AssertingEventsClient.last.events] == [event.id]
