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
from typing import Any

_SQLITE = "sqlite+aiosqlite:///"
_SECONDS_TO_STOP = 5

# Until the server runs there is nothing to finish, and no reason to outlive the parent.
_ask_to_stop: list[Callable[[], None]] = []


def main(descriptor: int) -> None:
    threading.Thread(target=_follow_parent, daemon=True).start()
    gc.disable()  # imports make no garbage, and looking for it takes a third of their time
    from prefect.context import refresh_global_settings_context
    from prefect.settings import get_current_settings

    if get_current_settings().api.url:
        return  # a profile names a server, and the parent will use that one
    # Never the user's database: a server migrates it, after which an older Prefect cannot open it.
    database = get_current_settings().home.absolute() / "fushap.db"
    os.environ["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = f"{_SQLITE}{database}"
    refresh_global_settings_context()
    asyncio.run(_serve(socket.socket(fileno=descriptor), database))


def _follow_parent() -> None:
    while os.read(0, 1):
        pass
    for ask in _ask_to_stop:
        ask()
        time.sleep(_SECONDS_TO_STOP)
    os._exit(0)


async def _serve(listener: socket.socket, database: Path) -> None:
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app

    database.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    app = _refusing_other_origins(create_app(final=True))
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", lifespan="on"))
    # Two servers that start on one home would both migrate its database.
    with FileLock(database.with_name("fushap-server.lock")):
        if not database.exists():
            await _create_database(database)
        serving = asyncio.create_task(server.serve([listener]))
        while not server.started and not serving.done():
            await asyncio.sleep(0.02)
    gc.freeze()
    gc.enable()
    if server.started:
        _ask_to_stop.append(lambda: setattr(server, "should_exit", True))
        print("ready", flush=True)
    await serving


def _refusing_other_origins(app: Any) -> Any:
    """Prefect's CORS setting only hides answers. A page could still post, open a websocket, or point a host
    name of its own at 127.0.0.1.
    """
    from starlette.responses import PlainTextResponse

    origins = os.environ["PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS"].encode().split(b",")
    refusal = PlainTextResponse("This server answers its own pages only.", 403)

    async def guarded(scope: Any, receive: Any, send: Any) -> None:
        headers = dict(scope.get("headers", ()))
        own_host = headers.get(b"host", b"localhost").partition(b":")[0] in (b"127.0.0.1", b"localhost")
        own_origin = headers.get(b"origin", origins[0]) in origins
        await (app if own_host and own_origin else refusal)(scope, receive, send)

    return guarded


async def _create_database(path: Path) -> None:
    """Build a new SQLite database beside its place, so that a kill leaves no half-migrated one."""
    from prefect.server.database import provide_database_interface
    from prefect.server.database.configurations import AioSqliteConfiguration
    from prefect.server.database.dependencies import temporary_database_interface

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
