"""Anchors, time stamps and notices, against servers that these tests run on loopback."""

import email
import email.policy
import hashlib
import json
import shutil
import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from subjectd.formats.canon import canon
from subjectd.testing import TemporaryDaemon
from tests.seals.insider import check, seal_now
from tests.support import access, run_json

needs_openssl = pytest.mark.skipif(not shutil.which("openssl"), reason="the openssl command is not installed")

AUTHORITY = """
[tsa]
default_tsa = one
[one]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.key
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256
ess_cert_id_alg = sha256
"""


def openssl(folder, command, data=b""):
    return subprocess.run(["openssl", *command.split()], cwd=folder, input=data, capture_output=True, check=True).stdout


def certificate(folder, name, extension):
    key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
    openssl(folder, f"req -x509 {key} -out {name}.pem -subj /CN=fictional-{name} -addext {extension}")


@contextmanager
def web_server(respond):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            status, body = respond(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.02])
        thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
            thread.join()


def status(daemon):
    return daemon.client("admin").call("status")


def test_with_nothing_configured_it_needs_no_daemon():
    daemon = TemporaryDaemon()
    assert run_json(daemon, "deliver") == {"anchored": 0, "stamped": 0, "notices": 0, "problems": []}
    daemon.close()


def test_an_unreachable_anchor_folder_is_retried(tmp_path):
    with TemporaryDaemon(config=f'[seals]\nanchor_dir = "{tmp_path}/share/anchors"') as daemon:
        access(daemon.client(), "A")
        assert run_json(daemon, "seal", expect=1)["sealed"] == 1
        assert status(daemon)["last_anchor_at"] is None
        (tmp_path / "share").mkdir()
        assert [run_json(daemon, "deliver")["anchored"] for _ in range(2)] == [1, 0]
        assert status(daemon)["last_anchor_at"] >= status(daemon)["last_seal_at"]


@needs_openssl
def test_each_checkpoint_is_stamped_once_and_a_bad_stamp_is_refused(tmp_path):
    (tmp_path / "tsa.cnf").write_text(AUTHORITY)
    (tmp_path / "serial").write_text("01\n")
    for name in ("tsa", "impostor"):
        certificate(tmp_path, name, "extendedKeyUsage=critical,timeStamping")

    def stamp(query, signer="tsa"):
        (tmp_path / "query").write_bytes(query)
        return 200, openssl(
            tmp_path, f"ts -reply -config tsa.cnf -queryfile query -signer {signer}.pem -inkey {signer}.key"
        )

    answers = [lambda query: (200, b"junk"), lambda query: stamp(query, "impostor"), stamp, stamp]
    with web_server(lambda query: answers.pop(0)(query)) as url:
        config = f'[seals]\nanchor_dir = "{tmp_path}/a"\ntsa_url = "{url}"\ntsa_certificates = "{tmp_path}/tsa.pem"'
        with TemporaryDaemon(config=config) as daemon:
            for _ in range(2):
                access(daemon.client(), "A")
                seal_now(daemon)
            for _ in range(2):
                assert "does not hold" in run_json(daemon, "deliver", expect=1)["problems"][0]
            assert [run_json(daemon, "deliver")["stamped"] for _ in range(2)] == [2, 0]
            first, second = sorted((tmp_path / "a" / "stamps").iterdir())
            assert b"OK" in openssl(tmp_path, f"ts -verify -data a/{first.stem} -in {first} -CAfile tsa.pem")
            assert run_json(daemon, "verify", "--anchors", tmp_path / "a")["anchors"] == 2
            shutil.copy(first, second)
            run_json(daemon, "verify", "--anchors", tmp_path / "a", expect=1)


@contextmanager
def mail_server(folder, received):
    class Handler:
        async def handle_DATA(self, server, session, envelope):
            received.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    certificate(folder, "mail", "subjectAltName=IP:127.0.0.1")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(folder / "mail.pem", folder / "mail.key")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = Controller(
        Handler(),
        "127.0.0.1",
        port,
        server_hostname="localhost",
        tls_context=context,
        require_starttls=True,
        auth_required=True,
        authenticator=lambda *call: AuthResult(success=call[-1].password == b"fictional"),
    )
    server.start()
    try:
        yield port
    finally:
        server.stop()


@needs_openssl
@pytest.mark.filterwarnings("ignore:Session.login_data")
def test_notices_reach_each_channel_once_despite_failures(tmp_path, monkeypatch):
    posted, mailed, statuses = [], [], [200, 503]
    (tmp_path / "password").write_text("fictional\n")

    def receive(body):
        code = statuses.pop(0) if statuses else 200
        posted.extend([json.loads(body)] if code == 200 else [])
        return code, b""

    with web_server(receive) as url, mail_server(tmp_path, mailed) as port:
        config = f"""[notices]
            webhook_url = "{url}"
            smtp_host = "127.0.0.1"
            smtp_port = {port}
            smtp_user = "subjectd"
            smtp_password_file = "{tmp_path}/password"
            mail_from = "subjectd@example.com"
            mail_to = ["counsel@example.com"]"""
        with TemporaryDaemon(config=config) as daemon:
            access(daemon.client(), "CAND-77")
            legal = daemon.client("legal")
            legal.call("status")
            legal.call("hold.place", candidate_id="CAND-77", reason="case-1")
            legal.call("report.create", candidate_id="CAND-77")
            daemon.kill()
            daemon.start()
            assert status(daemon)["notices_waiting"] == 2
            webhook, mail = run_json(daemon, "deliver", expect=1)["problems"]
            assert "503" in webhook and "certificate" in mail and (len(posted), mailed) == (1, [])
            monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "mail.pem"))
            assert run_json(daemon, "deliver")["notices"] == 3
            assert status(daemon)["notices_waiting"] == 0

            assert posted == [json.loads(message.get_content()) for message in mailed]
            assert [notice["event"] for notice in posted] == ["hold.place", "report.create"]
            for notice, queued in zip(posted, run_json(daemon, "legal", "notices")["notices"], strict=False):
                assert notice.keys() == {"schema", "event", "time", "accessor", "hash", "signature"}
                assert check(daemon, notice).verified and not check(daemon, notice | {"event": "status"}).verified
                assert hashlib.sha256(canon(queued["action"])).hexdigest() == notice["hash"]
                assert queued["action"]["subjects"] == ["CAND-77"]
            assert not any("CAND-77" in message.as_string() for message in mailed)
