from workshop import shell

PROGRAM = """
import signal
from stillroom import _cli
from stillroom.flows.orchestration.stop_signals import raise_if_asked
class Dying:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
@_cli.app.command
def work():
    Dying()
    print("went on", flush=True)
    raise_if_asked()
_cli.main(["work"])
"""


def test_a_signal_that_lands_in_a_finaliser_stops_the_run_at_its_next_step(tmp_path):
    assert "went on\nStopped." in shell('python -c "$PROGRAM"', tmp_path, status=130, PROGRAM=PROGRAM)
