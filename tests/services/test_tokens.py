import pytest

from subjectd.client import Client, Conflict, Forbidden
from tests.support import Wire, access, events, files_holding, paths, run_json


def test_rotating_and_revoking_take_effect_on_an_open_connection(daemon):
    made = run_json(daemon, "token", "create", "ranker", "--tier", "service")
    with Client(made["token_file"], socket_path=daemon.socket_path) as ranker, Wire(daemon) as wire:
        access(ranker, "S")
        run_json(daemon, "token", "rotate", "ranker")
        access(ranker, "S")
        assert wire.ask("flush")["ok"]
        run_json(daemon, "token", "revoke", "gateway")
        assert wire.ask("flush")["error"]["code"] == "unauthenticated"
        ranker.flush()
    assert paths(daemon).log("S").read_bytes().count(b'"daemon":"ranker"') == 3
    listed = {token["name"]: bool(token["revoked_at"]) for token in run_json(daemon, "token", "list")["tokens"]}
    assert listed == {"admin": False, "gateway": True, "legal_audit": False, "ranker": False}
    secret = (paths(daemon).key_dir / "ranker.token").read_bytes().strip()
    assert [path.name for path in files_holding(daemon.folder, secret)] == ["ranker.token"]


def test_an_administrator_cannot_make_itself_a_legal_token(shared_daemon):
    admin = shared_daemon.client("admin")
    with pytest.raises(Forbidden):
        admin.call("token.create", name="mine", tier="legal", sha256="a" * 64)
    with pytest.raises(Forbidden):
        admin.call("token.rotate", name="legal_audit", sha256="a" * 64, operator="a", witness="b")
    for name in ("admin", "legal_audit"):
        with pytest.raises(Conflict, match="last"):
            admin.call("token.revoke", name=name)
    with pytest.raises(Conflict, match="taken"):
        admin.call("token.create", name="subjectd", tier="service", sha256="a" * 64)


def test_rotating_the_legal_token_records_an_operator_and_a_witness(shared_daemon):
    rotate, before = ("token", "rotate", "legal_audit"), shared_daemon.token_file("legal").read_text()
    assert shared_daemon.run(*rotate).returncode == 2
    assert shared_daemon.run(*rotate, "--operator", "op-1", "--witness", "OP-1").returncode == 2
    assert shared_daemon.token_file("legal").read_text() == before
    run_json(shared_daemon, *rotate, "--operator", "op-1", "--witness", "counsel-2")
    assert shared_daemon.token_file("legal").read_text() != before
    (event,) = events(shared_daemon, "token.rotated")
    assert event["metadata"] == {"tier": "legal", "operator": "op-1", "witness": "counsel-2"}
    assert run_json(shared_daemon, "hold", "list") == {"holds": []}
