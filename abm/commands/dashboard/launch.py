"""Start the dashboard's server, and stop it again.

The server has its own process because Solara patches threads and widgets wherever it is imported,
and because that process can be ended at once, however long the step that it is in.
"""

from __future__ import annotations

import os
import pickle
import runpy
import secrets
import subprocess
import sys
import webbrowser
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from abm.agents.animal import Animal
from abm.agents.ecosystem import agent_classes, checked_method
from abm.commands.dashboard.live import Setup, checked_scenario
from abm.errors import InputError, SimulationError
from abm.problems import shown, suggestion
from abm.scenario.catalogue import ScenarioLike, resolve
from abm.scenario.scenario import spec_of

HOST = "127.0.0.1"
READY, BUSY = b"ready", b"busy"

_EXTRA = ("solara", "cloudpickle", "uvicorn")
_SOLARA = {
    "SOLARA_APP": "abm.commands.dashboard.page",
    "SOLARA_MODE": "production",
    "SOLARA_ASSETS_PROXY": "true",  # serve the page's scripts from the installed copy
    "SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false",
    "SOLARA_TELEMETRY_SERVER_USER_ID": "none",
    "SOLARA_KERNEL_CULL_TIMEOUT": "10m",
    "SOLARA_THEME_SHOW_BANNER": "false",
    "MPLBACKEND": "agg",
}


def dashboard(
    scenario: ScenarioLike,
    *,
    preset: str | None = None,
    set: Mapping[str, Any] | None = None,
    size: float | None = None,
    seed: int | None = None,
    method: str = "exact",
    agent_class: type[Animal] | Mapping[str, type[Animal]] | str = Animal,
    port: int = 8765,
    browser: bool = True,
) -> None:
    """Serve the page to this machine alone, until interrupted. Port 0 takes any free port."""
    resolved = resolve(scenario, preset, set, size)
    setup = Setup(
        scenario=checked_scenario(resolved, {}),
        seed=secrets.randbelow(10**6) if seed is None else seed,
        method=checked_method(method),
        agent_class=_from_file(agent_class) if isinstance(agent_class, str) else agent_class,
    )
    agent_classes(spec_of(resolved), setup.agent_class)
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        raise InputError(
            f"the dashboard needs the dashboard extra, and {missing[0]} is missing. In this "
            'project\'s folder, run: pip install ".[dashboard]"'
        )
    command = [sys.executable, "-P", "-m", "abm.commands.dashboard.server"]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=os.environ | _SOLARA, **pipes) as server:
        try:
            address = _started(server, setup, port)
            print(f"The dashboard is at {address}. Press Ctrl-C to stop it.", flush=True)
            if browser:
                webbrowser.open(address)
            raise SimulationError(f"the dashboard's server ended with status {server.wait()}.")
        finally:
            server.kill()


def _from_file(given: str) -> Any:
    file, _, name = given.rpartition(":")
    if not os.path.isfile(file):
        raise InputError(
            f"--agent-class: expected a Python file and a class in it, such as hunter.py:Hunter, "
            f"not {shown(given)}."
        )
    sys.path.append(os.path.dirname(os.path.abspath(file)))  # for the files beside it
    found = runpy.run_path(file)
    if name not in found:
        public = [each for each in found if not each.startswith("_")]
        raise InputError(f"--agent-class: {file} has no {shown(name)}. {suggestion(name, public)}")
    return found[name]


def _started(server: subprocess.Popen[bytes], setup: Setup, port: int) -> str:
    """The page's address, once it answers."""
    import cloudpickle

    assert server.stdin is not None
    assert server.stdout is not None
    pickle.dump(sys.path, server.stdin)
    cloudpickle.dump((setup, port), server.stdin)  # which can carry a class from a script
    server.stdin.flush()
    status, _, detail = server.stdout.readline().strip().partition(b" ")
    if status == BUSY:
        raise InputError(
            f"--port: cannot listen on port {port}: {detail.decode()}. Close whatever is using "
            "it, or choose another with --port."
        )
    if status != READY:
        raise SimulationError("the dashboard's server did not start. Its own message is above.")
    return f"http://{HOST}:{int(detail)}/"
