from tests.agent.conftest import fabric  # noqa: F401
