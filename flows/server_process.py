"""A Prefect server that lives as long as the process that started it. `flows.server` runs this file.

It serves on a socket that it inherits, and prints one line when it is ready. It stops when its standard input
closes, which happens however the parent ends.
"""

import asyncio
import gc
import os
import socket
import sqlite3
import sys
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

_SQLITE = "sqlite+aiosqlite:///"
_SECONDS_TO_STOP = 5

# Until the server runs there is nothing to finish, and no reason to outlive the parent.
_ask_to_stop: list[Callable[[], None]] = []


def main(descriptor: int) -> None:
    threading.Thread(target=_follow_parent, daemon=True).start()
    gc.disable()  # imports make no garbage, and looking for it takes a third of their time
    from prefect.settings import get_current_settings

    if get_current_settings().api.url:
        return  # a profile names a server, and the parent will use that one
    asyncio.run(_serve(socket.socket(fileno=descriptor)))


def _follow_parent() -> None:
    while os.read(0, 1):
        pass
    for ask in _ask_to_stop:
        ask()
        time.sleep(_SECONDS_TO_STOP)
    os._exit(0)


async def _serve(listener: socket.socket) -> None:
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    home = get_current_settings().home
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    server = uvicorn.Server(uvicorn.Config(create_app(final=True), log_level="error", lifespan="on"))
    # Two servers that start on one home would both migrate its database.
    with FileLock(home / "fushap-server.lock"):
        await _create_database()
        serving = asyncio.create_task(server.serve([listener]))
        while not server.started and not serving.done():
            await asyncio.sleep(0.02)
    gc.freeze()
    gc.enable()
    if server.started:
        _ask_to_stop.append(lambda: setattr(server, "should_exit", True))
        print("ready", flush=True)
    await serving


async def _create_database() -> None:
    """Build a new SQLite database beside its place, so that a kill leaves no half-migrated one."""
    from prefect.server.database import provide_database_interface
    from prefect.server.database.configurations import AioSqliteConfiguration
    from prefect.server.database.dependencies import temporary_database_interface
    from prefect.settings import get_current_settings

    secret = get_current_settings().server.database.connection_url
    url = secret.get_secret_value() if secret else ""
    path = Path(url.removeprefix(_SQLITE))
    if not url.startswith(_SQLITE) or not path.is_absolute() or "?" in url or path.exists():
        return
    for leftover in path.parent.glob("fushap-draft.db*"):
        leftover.unlink()
    draft = path.with_name("fushap-draft.db")
    with temporary_database_interface(AioSqliteConfiguration(f"{_SQLITE}{draft}")):
        database = provide_database_interface()
        await database.create_db()
        await (await database.engine()).dispose()
    with closing(sqlite3.connect(draft)) as connection:
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    draft.rename(path)


if __name__ == "__main__":
    main(int(sys.argv[1]))
    os._exit(0)  # all is written, and unloading Prefect would take another second
