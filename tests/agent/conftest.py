import pytest

from tests.support.lab.agent import Fabric


@pytest.fixture
def fabric(tmp_path):
    """A lab in which every connection to h3 loses its first full segment."""
    with Fabric(tmp_path) as fabric:
        fabric.lose_first_segments()
        yield fabric
        logs = [agent.child.log for agent in fabric.agents]
        print(*logs, sep="\n")
        assert not any("Traceback" in log for log in logs)
