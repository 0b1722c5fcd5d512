from tests.conftest import r  # noqa: F401 - pytest finds a fixture by its name
