"""The servers that fushap starts keep to themselves, and say that they are starting."""

import re

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.fixtures.processes import post


def assert_answers_its_own_origin_only(api):
    own, port = api.removesuffix("/api"), httpx.URL(api).port
    with httpx.Client(base_url=api, trust_env=False, timeout=60) as client:
        for origin in ("https://other.example", "null", f"http://127.0.0.1:{port + 1}", f"{own}.example"):
            asks = {"Origin": origin, "Access-Control-Request-Method": "POST"}
            preflight = client.options("/flows/", headers=asks)
            # With no content type, a browser sends it without asking first.
            simple = client.post("/flows/", content='{"name": "foreign"}', headers={"Origin": origin})
            assert (preflight.status_code, simple.status_code) == (403, 403)
            assert "access-control-allow-origin" not in (*preflight.headers, *simple.headers)
        assert client.get("/health", headers={"Host": f"other.example:{port}"}).status_code == 403
        for origin in (own, f"http://localhost:{port}"):
            answer = client.get("/health", headers={"Origin": origin})
            assert (answer.status_code, answer.headers["access-control-allow-origin"]) == (200, origin)
    assert "foreign" not in [flow["name"] for flow in post(api, "/flows/filter")]

    events = {"uri": f"ws://127.0.0.1:{port}/api/events/out", "subprotocols": ["prefect"], "proxy": None}
    with connect(**events, origin=own) as socket:
        assert socket.subprotocol == "prefect"
    with pytest.raises(InvalidStatus, match="403"), connect(**events, origin="https://other.example"):
        pass


def test_the_temporary_server_answers_its_own_origin_only(prefect_api):
    assert_answers_its_own_origin_only(prefect_api)


def test_a_run_creates_no_prefect_db(fushap, published, prefect_home):
    assert fushap("run", published.path, "--out", published.out).status == 0

    assert [path.name for path in prefect_home.glob("*.db")] == ["fushap.db"]


@pytest.mark.slow
def test_serve_keeps_to_itself_whatever_the_users_settings_say(start, published, tmp_path):
    (home := tmp_path / "theirs").mkdir()
    theirs = {
        "prefect.db": "",  # which SQLite takes for an empty database
        "memo_store.toml": 'block_auto_registration = "theirs"\n',
        "profiles.toml": f'active = "mine"\n[profiles.mine]\nPREFECT_SERVER_API_CORS_ALLOWED_ORIGINS = "*"\n'
        f'PREFECT_SERVER_DATABASE_CONNECTION_URL = "sqlite+aiosqlite:///{home}/profile.db"\n',
    }
    for name, text in theirs.items():
        (home / name).write_text(text)
    settings = {"PREFECT_API_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{home}/environment.db"}
    words = ("serve", published.path, "--out", published.out, "--cron", "0 0 29 2 *", "--port", 0)

    process = start("fushap", *words, PREFECT_HOME=home, **settings)
    process.wait_for(lambda: "Serving" in process.err, "it was serving")

    assert {name: (home / name).read_text(errors="replace") for name in theirs} == theirs
    assert {path.name for path in home.glob("*.db")} == {"fushap.db", "prefect.db"}
    assert "`prefect server start` shows the runs in prefect.db" in process.err
    api = re.search(r"PREFECT_API_URL=(http://127\.0\.0\.1:\d+/api)", process.err)[1]
    assert_answers_its_own_origin_only(api)
    assert "<html" in httpx.get(api.removesuffix("api"), trust_env=False, follow_redirects=True).text


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run study.yaml", "demo", "serve study.yaml --cron @daily --port 0"])
def test_a_command_says_what_it_waits_for_before_its_server_is_up(start, study_folder, tmp_path, command):
    home = tmp_path / "new home"

    process = start("fushap", *command.split(), "--out", "out", cwd=study_folder.root, PREFECT_HOME=home)

    assert process.wait_for(lambda: process.err, "its first line").startswith("Starting Prefect")
    assert not list(home.glob("*.db"))
